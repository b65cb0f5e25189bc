//! `rego`: one of the shipped modules, for one partition.

use http::{Uri, uri::Scheme};

use super::process;
use crate::{api::USER_PATH, config::parse, record::Partition};

/// As the files have them. `policies::printed` fails if one is reworded there.
const SHIPPED_ROOT: &str = "osdu.partition.osdu.";
const BASE_URL_LINE: &str = "\tbase_url := trim_right(opa.runtime().env.POLICY_BASE_URL, \"/\")\n";
const URL: &str = r#"concat("", [base_url, "/api/policy/v1/user"])"#;
const IS_HTTPS: &str = r#"startswith(lower(base_url), "https:")"#;

/// In some version of OPA, none of these may follow a dot.
const KEYWORDS: &[&str] = &[
    "and", "as", "contains", "data", "default", "else", "every", "false", "if", "import", "in",
    "input", "not", "null", "or", "package", "some", "true", "with",
];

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
    module: Module,

    /// The sidecar's address, for the helper to use in place of OPA's POLICY_BASE_URL. The other
    /// modules hold no address
    #[arg(long)]
    url: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub(super) enum Module {
    /// The helper, which looks the caller up
    UserAttributes,
    /// The one rule to edit: as shipped, the caller is in the US
    LocationRestriction,
    /// Holds Storage to that rule, and to the instance's policy
    DataAuthz,
    /// Holds Search to that rule
    SearchFilter,
    /// A block list, for that rule to use
    BlockedCountries,
    /// A dataauthz that shows a record only in its otherRelevantDataCountries
    #[value(name = "dataauthz-by-record")]
    DataAuthzByRecord,
    /// The searchfilter that goes with it
    #[value(name = "searchfilter-by-record")]
    SearchFilterByRecord,
}

impl Module {
    /// For the partition `osdu`.
    pub fn source(self) -> &'static str {
        match self {
            Self::UserAttributes => include_str!("../../rego/userattributes.rego"),
            Self::LocationRestriction => include_str!("../../rego/allow_country.rego"),
            Self::DataAuthz => include_str!("../../rego/dataauthz.rego"),
            Self::SearchFilter => include_str!("../../rego/searchfilter.rego"),
            Self::BlockedCountries => include_str!("../../rego/block_countries.rego"),
            Self::DataAuthzByRecord => include_str!("../../examples/by-record/dataauthz.rego"),
            Self::SearchFilterByRecord => {
                include_str!("../../examples/by-record/searchfilter.rego")
            }
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // Not parsed by clap, whose error would repeat a password in it.
    let url = args.url.map(|url| parse::origin(url.trim())).transpose();
    let url = url.map_err(|problem| anyhow::anyhow!("--url: {problem}"))?;
    let mut module = (args.module.source()).replace(SHIPPED_ROOT, &root(&args.partition));
    if let Some(url) = url {
        module = with_address(&module, &url);
    }
    Ok(process::print(module)?)
}

fn root(partition: &Partition) -> String {
    let id = partition.as_str();
    let is_identifier = !id.contains(['-', '.'])
        && !id.starts_with(|c: char| c.is_ascii_digit())
        && id != "_"
        && !KEYWORDS.contains(&id);
    // A partition id holds nothing that a Rego string would need to escape.
    match is_identifier {
        true => format!("osdu.partition.{id}."),
        false => format!("osdu.partition[\"{id}\"]."),
    }
}

/// Works out now what OPA would work out for every decision.
fn with_address(module: &str, origin: &Uri) -> String {
    let is_https = origin.scheme() == Some(&Scheme::HTTPS);
    let origin = origin.to_string();
    let url = format!("{}{USER_PATH}", origin.trim_end_matches('/'));
    module
        .replace(BASE_URL_LINE, "")
        .replace(IS_HTTPS, &is_https.to_string())
        // Rego's strings are JSON's.
        .replace(URL, &serde_json::Value::from(url).to_string())
}
