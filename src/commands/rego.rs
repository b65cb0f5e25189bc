//! The `rego` command, which prints one of the embedded Rego modules, adapted to a partition.

use http::{Uri, uri::Scheme};

use super::process;
use crate::{api::USER_PATH, config::parse, record::Partition};

// These strings are replaced in the Rego source, so they must match it exactly. The
// `policies::printed` tests fail if they do not.
const SHIPPED_ROOT: &str = "osdu.partition.osdu.";
const BASE_URL_LINE: &str = "\tbase_url := trim_right(opa.runtime().env.POLICY_BASE_URL, \"/\")\n";
const URL: &str = r#"concat("", [base_url, "/api/policy/v1/user"])"#;
const IS_HTTPS: &str = r#"startswith(lower(base_url), "https:")"#;

/// Each of these is reserved in at least one version of OPA, so it cannot follow a dot.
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

    /// The sidecar's address, for userattributes to use in place of OPA's POLICY_BASE_URL. The
    /// other modules contain no address
    #[arg(long)]
    url: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub(super) enum Module {
    /// The helper that fetches the caller's attributes from the sidecar
    UserAttributes,
    /// The rule that you edit. As shipped, it allows only callers in the US
    LocationRestriction,
    /// Applies locationrestriction and the instance's policy to Storage
    DataAuthz,
    /// Applies locationrestriction to Search
    SearchFilter,
    /// A list of blocked countries, for locationrestriction to use
    BlockedCountries,
    /// A dataauthz that shows an OSDU record only to callers in its otherRelevantDataCountries
    #[value(name = "dataauthz-by-record")]
    DataAuthzByRecord,
    /// The searchfilter that matches dataauthz-by-record
    #[value(name = "searchfilter-by-record")]
    SearchFilterByRecord,
}

impl Module {
    /// Returns the Rego source, which is written for the partition `osdu`.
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
    // clap does not parse the URL, because its error would repeat a password in it.
    let url = args.url.map(|url| parse::origin(url.trim())).transpose();
    let url = url.map_err(|problem| anyhow::anyhow!("--url: {problem}"))?;
    let mut module = (args.module.source()).replace(SHIPPED_ROOT, &package_root(&args.partition));
    if let Some(url) = url {
        module = with_address(&module, &url);
    }
    Ok(process::print(module)?)
}

fn package_root(partition: &Partition) -> String {
    let id = partition.as_str();
    let is_identifier = !id.contains(['-', '.'])
        && !id.starts_with(|c: char| c.is_ascii_digit())
        && id != "_"
        && !KEYWORDS.contains(&id);
    // A partition id holds nothing that a Rego string would need to escape.
    if is_identifier {
        format!("osdu.partition.{id}.")
    } else {
        format!("osdu.partition[\"{id}\"].")
    }
}

/// Puts the sidecar's URL in the module as a literal, so OPA need not build it for each decision.
fn with_address(module: &str, origin: &Uri) -> String {
    let is_https = origin.scheme() == Some(&Scheme::HTTPS);
    let origin = origin.to_string();
    let url = format!("{}{USER_PATH}", origin.trim_end_matches('/'));
    module
        .replace(BASE_URL_LINE, "")
        .replace(IS_HTTPS, &is_https.to_string())
        // A JSON string is also a valid Rego string.
        .replace(URL, &serde_json::Value::from(url).to_string())
}
