//! What Search's rule gives, and why if it gives nothing.

use super::partition::Policies;
use crate::{
    commands::check::report::Report,
    config::Rule,
    search::{Clause, ClauseError, OpaError},
};

/// The queries that make sense as a filter. Any other key might be an attribute's value.
const QUERY_TYPES: &str = "bool constant_score exists geo_bounding_box geo_distance geo_shape ids match \
    match_phrase nested prefix query_string range regexp script simple_query_string term terms \
    terms_set wildcard wrapper";

const GIVE_ONE_QUERY: &str = r#"Have it give one query, such as {"match_all": {}}, and name the rule itself in SIDECAR_SEARCH_RULE, not its package."#;

pub async fn check(
    policies: &Policies<'_>,
    rule: &Rule,
    clause: Result<Clause, ClauseError>,
    report: &mut Report,
) -> Result<(), OpaError> {
    match clause {
        Ok(clause) => match describe(clause.query_type()) {
            Some(meaning) => report.ok("Search", format_args!("{rule} gives {meaning}")),
            None => report.warn(
                "Search",
                format_args!("{rule} gives none of Elasticsearch's usual queries"),
                GIVE_ONE_QUERY,
            ),
        },
        Err(error @ ClauseError::NotAQuery(_)) => report.fault("Search", error, GIVE_ONE_QUERY),
        Err(ClauseError::LookupFailed(..)) => report.fault(
            "Search",
            format_args!("{rule} is undefined while the lookup fails"),
            "Mend the lookup.",
        ),
        Err(ClauseError::Undefined(name)) => {
            let advice = why_undefined(policies, rule).await?;
            report.fault("Search", format_args!("{name} is undefined"), advice);
        }
        Err(ClauseError::Opa(error)) => return Err(error),
    }
    Ok(())
}

async fn why_undefined(policies: &Policies<'_>, rule: &Rule) -> Result<String, OpaError> {
    const SPELLING: &str = "Check the spelling of SIDECAR_SEARCH_RULE.";
    let package = rule.as_str().split('.').next().unwrap_or_default();
    Ok(match policies.is_defined(package).await? {
        true => format!("Mend the helper and the rule above, which it needs. {SPELLING}"),
        false => format!(
            "Its package is not loaded. {} {SPELLING}",
            policies.load("searchfilter")
        ),
    })
}

fn describe(query_type: &str) -> Option<String> {
    match query_type {
        "match_all" => Some("match_all: the user finds all that the platform allows".into()),
        "match_none" => Some("match_none: the user finds nothing".into()),
        known if QUERY_TYPES.split(' ').any(|usual| usual == known) => {
            Some(format!("a {known} query: the user finds what it matches"))
        }
        _ => None,
    }
}
