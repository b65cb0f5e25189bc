//! Checks the Rego modules of one partition, by evaluating them in the pod's OPA with one token.
//!
//! `userattributes` (the "helper") fetches the user's record from the sidecar, and
//! `locationrestriction` is the operator's rule. `dataauthz` applies that rule for OSDU's Storage
//! service, and `searchfilter` for its Search service. No attribute's value is ever printed.

mod evaluate;
mod rule;

use evaluate::Policies;
use serde_json::{Value, json};

use crate::{
    commands::report::Report,
    config::{Config, SearchRule},
    ops::Metrics,
    outbound::Outbound,
    record::UserId,
    search::{Clause, ClauseError, Opa, OpaError, RuleInput},
};

/// The Elasticsearch queries that make sense as a filter. Any other key is not printed, because it
/// might be an attribute's value.
const QUERY_TYPES: &str = "bool constant_score exists geo_bounding_box geo_distance geo_shape ids \
    match match_phrase nested prefix query_string range regexp script simple_query_string term \
    terms terms_set wildcard wrapper";

pub async fn check(
    input: RuleInput<'_>,
    user: Option<&UserId>,
    config: &Config,
    outbound: &Outbound,
    report: &mut Report,
) {
    let health = Metrics::default().dependency("opa", &config.opa_url);
    let opa = Opa::new(&config.opa_url, outbound, health);
    match check_modules(&Policies { opa, input, user }, config, report).await {
        Ok(()) => {}
        Err(error @ OpaError::Evaluation { .. }) => report.fault(
            "policy",
            error,
            "Fix that rule. A conflict often means that two modules declare the same package; if \
            so, remove the older one.",
        ),
        Err(error) => {
            let finding = format!("at {}, {error}", config.opa_url);
            let advice = "Run this command in OPA's pod after OPA has started, with OPA's address \
                in SIDECAR_OPA_URL. If OPA runs with --authorization, it must allow a POST to \
                /v1/data/osdu/partition without a token.";
            // The sidecar itself calls OPA only to filter searches.
            if config.search_rule.is_some() {
                report.fault("policy", finding, advice);
            } else {
                report.warn(
                    "policy",
                    format!("no policy was checked: {finding}"),
                    advice,
                );
            }
        }
    }
}

async fn check_modules(
    policies: &Policies<'_>,
    config: &Config,
    report: &mut Report,
) -> Result<(), OpaError> {
    // The first request has no token, in case something other than OPA listens on the port.
    let helper = policies
        .evaluate("userattributes", &[("token", Value::Null)])
        .await?;
    let search = match &config.search_rule {
        Some(rule) => Some((
            rule,
            Clause::evaluate(&policies.opa, rule, policies.input).await,
        )),
        None => None,
    };
    if helper.is_some() {
        check_lookup(policies, config, report).await?;
    } else {
        let name = policies.input.full_name("userattributes");
        let finding = format!("{name}, the module that fetches user attributes, is not loaded");
        let advice = policies.advice_to_load("userattributes");
        if matches!(search, Some((_, Ok(_)))) {
            let advice = format!("{advice} Ignore this if the partition has no restrictions.");
            report.warn("helper", finding, advice);
        } else {
            report.fault("helper", finding, advice);
        }
    }
    let clause = search.as_ref().map(|(rule, clause)| (*rule, clause));
    rule::check(policies, clause, report).await?;
    check_storage(policies, report).await?;
    match search {
        Some((rule, clause)) => check_search(policies, rule, clause, report).await?,
        None => report.warn(
            "Search",
            "SIDECAR_SEARCH_RULE is not set, so OSDU's Search service ignores user attributes",
            format_args!(
                "{} Set SIDECAR_SEARCH_RULE=searchfilter.clause, and set Search's URL for \
                the Policy Service to that of the sidecars.",
                policies.advice_to_load("searchfilter")
            ),
        ),
    }
    Ok(())
}

/// Checks that OPA can fetch the user's record from the sidecar.
async fn check_lookup(
    policies: &Policies<'_>,
    config: &Config,
    report: &mut Report,
) -> Result<(), OpaError> {
    let state = policies.evaluate("userattributes.state", &[]).await?;
    let Some(state) = state.as_ref().and_then(Value::as_str) else {
        report.warn(
            "helper",
            "OPA's userattributes module has no `state` rule, so it is not the sidecar's version",
            policies.advice_to_load("userattributes"),
        );
        return Ok(());
    };
    let name = policies.input.full_name("userattributes");
    report.ok(
        "helper",
        format_args!("{name}, the module that fetches user attributes, is loaded"),
    );
    match state {
        "found" => report.ok("lookup", r#"OPA fetched the user's record (state "found")"#),
        "absent" => report.warn(
            "lookup",
            r#"the user has no record (state "absent")"#,
            "PUT one under the user id above. Send it to a sidecar, not to the Policy Service.",
        ),
        _ => {
            let cause = policies.opa.attribute_lookup_error(policies.input).await;
            let cause = cause.as_deref().unwrap_or("no reason is given");
            let url = format!("http://{}", config.local_address);
            report.fault(
                "lookup",
                format_args!(r#"OPA cannot fetch the user's record (state "error"): {cause}"#),
                format_args!(
                    "Fix any fault above. Then set POLICY_BASE_URL={url} in OPA's container, or \
                    generate the userattributes module again with --url {url}."
                ),
            );
        }
    }
    Ok(())
}

/// Checks that Storage's requests reach the platform's own policy. The made-up OSDU record has an
/// empty ACL, so it is always denied. What matters is whether that policy decides on it at all.
async fn check_storage(policies: &Policies<'_>, report: &mut Report) -> Result<(), OpaError> {
    let record = json!({
        "id": format!("{}:policy-sidecar:check", policies.input.partition),
        "kind": "osdu:wks:policy-sidecar:1.0.0",
        "legal": {"legaltags": [], "otherRelevantDataCountries": []},
        "acls": {"viewers": [], "owners": []},
    });
    let batch = [("operation", json!("view")), ("records", json!([record]))];
    let is_loaded = policies
        .evaluate("dataauthz.records", &batch)
        .await?
        .is_some();
    match policies
        .evaluate("dataauthz.instance_verdicts", &batch)
        .await?
    {
        _ if !is_loaded => report.warn(
            "Storage",
            "dataauthz.records is undefined, so OSDU's Storage service returns 500 if it uses OPA",
            policies.advice_to_load("dataauthz"),
        ),
        None => report.warn(
            "Storage",
            "OPA's dataauthz module is not this sidecar's version, so Storage may skip the rule, \
            or the platform's ACL and legal checks",
            policies.advice_to_load("dataauthz"),
        ),
        Some(decisions) if decisions == json!([]) => report.fault(
            "Storage",
            "the platform's own policy gives no decision on a test record, and dataauthz denies \
            access to any record without one",
            "Load the platform's policy, data.osdu.instance.dataauthz.records, and the modules \
            that it imports into OPA.",
        ),
        Some(_) => report.ok(
            "Storage",
            "the dataauthz module is loaded, and also applies the platform's own policy",
        ),
    }
    Ok(())
}

/// Reports the filter that `rule` adds to this user's searches.
async fn check_search(
    policies: &Policies<'_>,
    rule: &SearchRule,
    clause: Result<Clause, ClauseError>,
    report: &mut Report,
) -> Result<(), OpaError> {
    const GIVE_ONE_QUERY: &str = "Make the rule's value one query, such as {\"match_all\": {}}. \
        SIDECAR_SEARCH_RULE must name the rule itself, not its package.";
    match clause {
        Ok(clause) => match describe_query(clause.query_type()) {
            Some(meaning) => report.ok("Search", format_args!("{rule} gives {meaning}")),
            None => report.warn(
                "Search",
                format_args!("{rule} gives none of Elasticsearch's usual queries"),
                GIVE_ONE_QUERY,
            ),
        },
        Err(error @ (ClauseError::NotAQuery(_) | ClauseError::Unreadable(_))) => {
            report.fault("Search", error, GIVE_ONE_QUERY);
        }
        Err(error @ ClauseError::EmptyBool(_)) => report.fault(
            "Search",
            error,
            format_args!(
                "Change the clause, or write `visible` in locationrestriction. {}",
                policies.advice_to_load("searchfilter")
            ),
        ),
        Err(error @ ClauseError::InvalidVisible { .. }) => {
            report.fault("Search", error, "Fix the rule's fault above.");
        }
        Err(ClauseError::LookupFailed(..)) => report.fault(
            "Search",
            format_args!("{rule} is undefined because the lookup of the user's record fails"),
            "Fix the lookup's fault above.",
        ),
        Err(ClauseError::Undefined(name)) => {
            let package = rule.as_str().split('.').next().unwrap_or_default();
            let advice = if policies.is_defined(package).await? {
                "Fix any problem above with the helper or the rule, which it depends on.".into()
            } else {
                let load = policies.advice_to_load("searchfilter");
                format!("Its package is not loaded. {load}")
            };
            report.fault(
                "Search",
                format_args!("the search filter {name} is undefined"),
                format_args!("{advice} Check the spelling of SIDECAR_SEARCH_RULE."),
            );
        }
        Err(ClauseError::Opa(error)) => return Err(error),
    }
    Ok(())
}

fn describe_query(query_type: &str) -> Option<String> {
    match query_type {
        "match_all" => Some("match_all, so this user's searches get no extra filter".into()),
        "match_none" => Some("match_none, so this user's searches find nothing".into()),
        _ if QUERY_TYPES.split(' ').any(|usual| usual == query_type) => Some(format!(
            "a {query_type} query, which filters this user's searches"
        )),
        _ => None,
    }
}
