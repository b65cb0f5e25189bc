//! The Rego modules that are embedded in the binary, and how they are adapted to a partition.

use http::{Uri, uri::Scheme};

use crate::{api::USER_PATH, record::Partition};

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

/// The SHA-256 of each released `dataauthz` and `searchfilter` that predates `visible`.
const EARLIER_RELEASES: [&str; 3] = [
    "09ab0c3be0008b1d3f2b4b1ac16059d6b77ef568cbd25ee099f47bf12e74bfed",
    "167241ebb45efd4f69aea1924fdfd4e5582a2e550a45f59720331dfe495ba826",
    "1a190743170923d961c165b94ac53eccb92d938ca043f935af04e77898c42340",
];

pub const STARTER_RULE: &str = include_str!("../../examples/starter/locationrestriction.rego");
pub const STARTER_TESTS: &str =
    include_str!("../../examples/starter/locationrestriction_test.rego");
pub const INSTANCE_STAND_IN: &str = include_str!("../../examples/instance_stand_in.rego");

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Shipped {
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
    /// An older dataauthz that filters by country and ignores locationrestriction. Use `visible` instead
    #[value(name = "dataauthz-by-record")]
    DataAuthzByRecord,
    /// The searchfilter that matches dataauthz-by-record
    #[value(name = "searchfilter-by-record")]
    SearchFilterByRecord,
}

impl Shipped {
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

/// Who wrote a `dataauthz` or a `searchfilter`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    ThisRelease,
    /// It applies `allow`, and ignores `visible`.
    EarlierRelease,
    ByRecordExample,
    /// Someone else wrote it, or edited ours.
    Other,
}

impl Origin {
    pub fn of(source: &str, partition: &Partition) -> Self {
        let source = source.replace(&package_prefix(partition), SHIPPED_ROOT);
        let source = format!("{}\n", source.replace("\r\n", "\n").trim_end());
        let is_one_of = |modules: [Shipped; 2]| modules.iter().any(|it| it.source() == source);
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, source.as_bytes());
        let digest: String = digest.as_ref().iter().map(|b| format!("{b:02x}")).collect();
        if is_one_of([Shipped::DataAuthz, Shipped::SearchFilter]) {
            Self::ThisRelease
        } else if is_one_of([Shipped::DataAuthzByRecord, Shipped::SearchFilterByRecord]) {
            Self::ByRecordExample
        } else if EARLIER_RELEASES.contains(&digest.as_str()) {
            Self::EarlierRelease
        } else {
            Self::Other
        }
    }
}

/// Adapts a shipped module to `partition`, and gives the helper the sidecar's address if there is one.
pub fn adapt(source: &str, partition: &Partition, sidecar: Option<&Uri>) -> String {
    let module = source.replace(SHIPPED_ROOT, &package_prefix(partition));
    let Some(origin) = sidecar else {
        return module;
    };
    let is_https = origin.scheme() == Some(&Scheme::HTTPS);
    let url = format!("{}{USER_PATH}", origin.to_string().trim_end_matches('/'));
    module
        .replace(BASE_URL_LINE, "")
        .replace(IS_HTTPS, &is_https.to_string())
        // A JSON string is also a valid Rego string.
        .replace(URL, &serde_json::Value::from(url).to_string())
}

/// Returns what the partition's package names start with, such as `osdu.partition.opendes.`.
pub(super) fn package_prefix(partition: &Partition) -> String {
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
