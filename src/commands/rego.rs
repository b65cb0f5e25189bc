//! `rego`: the helper module, for one partition.

use crate::record::Partition;

pub(super) const HELPER: &str = include_str!("../../rego/userattributes.rego");
const PACKAGE: &str = "package osdu.partition.osdu.userattributes";

/// In some version of OPA, none of these may follow a dot.
const KEYWORDS: &[&str] = &[
    "and", "as", "contains", "data", "default", "else", "every", "false", "if", "import", "in",
    "input", "not", "null", "or", "package", "some", "true", "with",
];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  policy-sidecar rego --partition opendes > userattributes.rego")]
pub struct Args {
    /// The data partition whose policies will import the helper
    #[arg(long)]
    partition: Partition,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let id = args.partition.as_str();
    let is_identifier = !id.contains(['-', '.'])
        && !id.starts_with(|c: char| c.is_ascii_digit())
        && id != "_"
        && !KEYWORDS.contains(&id);
    // A partition id holds nothing that a Rego string would need to escape.
    let step = if is_identifier {
        format!(".{id}")
    } else {
        format!("[\"{id}\"]")
    };
    Ok(super::print(HELPER.replace(
        PACKAGE,
        &format!("package osdu.partition{step}.userattributes"),
    ))?)
}
