//! The `rego` command, which prints one of the embedded Rego modules, adapted to a partition.

use super::process;
use crate::{
    config::parse,
    policy::shipped::{self, Shipped},
    record::Partition,
};

const EXAMPLES: &str = "\
Examples:
  policy-sidecar rego --partition opendes > userattributes.rego
  policy-sidecar rego --partition opendes --url http://127.0.0.1:8190 > userattributes.rego
  policy-sidecar rego --partition opendes --module dataauthz > dataauthz.rego";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The data partition that the module is for
    #[arg(long)]
    partition: Partition,

    /// The module to print
    #[arg(long, value_name = "NAME", default_value = "userattributes")]
    module: Shipped,

    /// The sidecar's address, for userattributes to use in place of OPA's POLICY_BASE_URL. The
    /// other modules contain no address
    #[arg(long)]
    url: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let url = args.url.as_deref().map(parse_url).transpose()?;
    let module = shipped::adapt(args.module.source(), &args.partition, url.as_ref());
    Ok(process::print(module)?)
}

/// clap does not parse the URL, because its error would repeat a password in it.
pub(super) fn parse_url(url: &str) -> anyhow::Result<http::Uri> {
    parse::origin(url.trim()).map_err(|problem| anyhow::anyhow!("--url: {problem}"))
}
