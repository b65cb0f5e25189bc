//! Checks of what the pod's OPA makes of one token. No attribute's value is shown.

mod partition;
mod search;
mod storage;

use serde_json::Value;

use self::partition::Policies;
use super::report::Report;
use crate::{
    config::Config,
    ops::Metrics,
    outbound::Outbound,
    record::UserId,
    search::{Clause, Opa, OpaError, RuleInput},
};

pub async fn check(
    question: RuleInput<'_>,
    user: Option<&UserId>,
    config: &Config,
    outbound: &Outbound,
    report: &mut Report,
) {
    let health = Metrics::default().dependency("opa", &config.opa_url);
    let policies = Policies {
        opa: Opa::new(&config.opa_url, outbound, health),
        question,
        user,
    };
    let advice = "Run this in OPA's pod, once OPA has started, with its address in SIDECAR_OPA_URL. \
        If OPA has --authorization, its policy must let a call with no token POST to /v1/data/osdu/partition.";
    match check_each(&policies, config, report).await {
        Ok(()) => {}
        Err(error @ OpaError::Evaluation { .. }) => report.fault(
            "policy",
            error,
            "Mend that rule. A conflict is often two modules in one package: remove the older.",
        ),
        Err(error) => {
            let finding = format_args!("at {}, {error}", config.opa_url);
            match config.search_rule {
                Some(_) => report.fault("policy", finding, advice),
                None => report.warn("policy", format_args!("none was tried: {finding}"), advice),
            }
        }
    }
}

async fn check_each(
    policies: &Policies<'_>,
    config: &Config,
    report: &mut Report,
) -> Result<(), OpaError> {
    // With no token yet, in case something other than OPA has the port.
    let helper = policies
        .value("userattributes", &[("token", Value::Null)])
        .await?;
    let clause = match &config.search_rule {
        Some(rule) => Some((
            rule,
            Clause::of(&policies.opa, rule, policies.question).await,
        )),
        None => None,
    };
    let needs_no_helper = matches!(clause, Some((_, Ok(_))));
    let no_helper = format!(
        "{} is not loaded",
        policies.question.full_name("userattributes")
    );
    match helper {
        Some(_) => check_lookup(policies, config, report).await?,
        None if needs_no_helper => report.warn(
            "helper",
            no_helper,
            format_args!(
                "Unless this partition restricts nothing: {}",
                policies.load("userattributes")
            ),
        ),
        None => report.fault("helper", no_helper, policies.load("userattributes")),
    }
    check_rule(policies, report).await?;
    storage::check(policies, report).await?;
    match clause {
        Some((rule, clause)) => search::check(policies, rule, clause, report).await?,
        None => report.warn(
            "Search",
            "SIDECAR_SEARCH_RULE is not set, so Search lists records whatever the user's attributes",
            format_args!("{} Set SIDECAR_SEARCH_RULE=searchfilter.clause, and point Search at the sidecars.", policies.load("searchfilter")),
        ),
    }
    Ok(())
}

async fn check_lookup(
    policies: &Policies<'_>,
    config: &Config,
    report: &mut Report,
) -> Result<(), OpaError> {
    let state = policies.value("userattributes.state", &[]).await?;
    let Some(state) = state.as_ref().and_then(Value::as_str) else {
        report.warn(
            "helper",
            "userattributes has no `state`, so it is not this sidecar's helper",
            policies.load("userattributes"),
        );
        return Ok(());
    };
    report.ok(
        "helper",
        format_args!(
            "{} is loaded",
            policies.question.full_name("userattributes")
        ),
    );
    match state {
        "found" => report.ok("lookup", r#"OPA sees the state "found""#),
        "absent" => report.warn(
            "lookup",
            r#"OPA sees the state "absent": the user has no record"#,
            "PUT one under the user id above, through a sidecar and not the Policy Service.",
        ),
        _ => {
            let cause = policies.opa.lookup_failure(policies.question).await;
            report.fault(
                "lookup",
                format_args!(r#"OPA sees the state "error": {}"#, cause.as_deref().unwrap_or("its helper gives no reason")),
                format_args!(
                    "Mend any fault above. Then give OPA POLICY_BASE_URL=http://{0}, or print the helper with --url http://{0}.",
                    config.local_address
                ),
            );
        }
    }
    Ok(())
}

/// The by-record modules have no such rule, and need none.
async fn check_rule(policies: &Policies<'_>, report: &mut Report) -> Result<(), OpaError> {
    const RULE: &str = "locationrestriction.allow";
    match policies.value(RULE, &[]).await? {
        Some(Value::Bool(allow)) => report.ok("rule", format_args!("{RULE} is {allow}")),
        Some(_) => report.fault(
            "rule",
            format_args!("{RULE} is neither true nor false, so it allows nobody"),
            "Make it one of them.",
        ),
        None if policies.is_defined("locationrestriction").await? => report.warn(
            "rule",
            format_args!("{RULE} is undefined, so the user is refused"),
            "Check its spelling, and add `default allow := false`.",
        ),
        None if policies.is_defined("dataauthz.country_errors").await? => report.fault(
            "rule",
            "locationrestriction is not loaded, so everyone is refused",
            policies.load("locationrestriction"),
        ),
        None => {}
    }
    Ok(())
}
