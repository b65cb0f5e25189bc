//! Checks `locationrestriction`, the operator's rule: what it gives for one user, and whether the
//! loaded `dataauthz` and `searchfilter` apply all of it.

use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::evaluate::Policies;
use crate::{
    commands::report::Report,
    config::SearchRule,
    search::{Clause, ClauseError, OpaError, sibling_rule},
};

const ALLOW: &str = "locationrestriction.allow";
const VISIBLE: &str = "locationrestriction.visible";

/// The loaded module that is meant to apply the rule for one service. Each version is recognised by
/// the rules that it defines.
struct Enforcer {
    service: &'static str,
    module: &'static str,
    /// This is `None` if the module does not read `visible`.
    conditions: Option<Value>,
    visible_error: Option<String>,
    may_ignore_allow: bool,
    denies_everything: bool,
}

/// `search` is `SIDECAR_SEARCH_RULE`, with what it gives for this user.
pub async fn check(
    policies: &Policies<'_>,
    search: Option<(&SearchRule, &Result<Clause, ClauseError>)>,
    report: &mut Report,
) -> Result<(), OpaError> {
    let allow = policies.evaluate(ALLOW, &[]).await?;
    match &allow {
        Some(Value::Bool(allow)) => {
            report.ok("rule", format_args!("{ALLOW} is {allow} for this user"));
        }
        Some(_) => report.fault(
            "rule",
            format_args!("{ALLOW} is neither true nor false, so the user is denied"),
            "Change the rule so that its value is a boolean.",
        ),
        None if policies.is_defined("locationrestriction").await? => report.warn(
            "rule",
            format_args!("{ALLOW} is undefined, so the user is denied"),
            "Check its spelling, and add `default allow := false`.",
        ),
        None => {
            // The `-by-record` modules do not need this rule.
            if policies.is_defined("dataauthz.country_errors").await? {
                report.fault(
                    "rule",
                    "the module locationrestriction is not loaded, so every user is denied",
                    policies.advice_to_load("locationrestriction"),
                );
            }
            return Ok(());
        }
    }
    let visible = policies.evaluate(VISIBLE, &[]).await?;
    let enforcers = [
        storage_enforcer(policies).await?,
        search_enforcer(policies, search).await?,
    ];
    let enforcers: Vec<_> = enforcers.into_iter().flatten().collect();
    report_visible(visible.as_ref(), &enforcers, report);

    let is_allowed = allow == Some(Value::Bool(true));
    for enforcer in &enforcers {
        let (service, module) = (enforcer.service, enforcer.module);
        let advice = policies.advice_to_load(module);
        if visible.is_some() && enforcer.conditions.is_none() {
            let finding = format!("the loaded {module} is old or custom, and ignores {VISIBLE}");
            report.fault(service, finding, &advice);
        }
        if !enforcer.may_ignore_allow {
            continue;
        }
        let subject = format!("the loaded {module} is by-record or custom");
        if is_allowed || enforcer.denies_everything {
            let finding = format!("{subject}, so it may pass a user whom {ALLOW} denies");
            report.warn(service, finding, advice);
        } else {
            let finding = format!("{subject}, and ignores that {ALLOW} denies this user");
            report.fault(service, finding, advice);
        }
    }
    Ok(())
}

async fn storage_enforcer(policies: &Policies<'_>) -> Result<Option<Enforcer>, OpaError> {
    let batch = [("operation", json!("view")), ("records", json!([]))];
    if (policies.evaluate("dataauthz.records", &batch).await?).is_none() {
        return Ok(None);
    }
    let (opa, input) = (&policies.opa, policies.input);
    Ok(Some(Enforcer {
        service: "Storage",
        module: "dataauthz",
        conditions: policies.evaluate("dataauthz.conditions", &[]).await?,
        visible_error: opa.message("dataauthz.visible_error", input).await,
        // A module that has neither rule is not ours, and gets a warning of its own.
        may_ignore_allow: policies.is_defined("dataauthz.instance_verdicts").await?
            && !policies.is_defined("dataauthz.country_errors").await?,
        denies_everything: false,
    }))
}

/// Returns `None` if searches fail for a cause other than `visible`, which is reported later.
async fn search_enforcer(
    policies: &Policies<'_>,
    search: Option<(&SearchRule, &Result<Clause, ClauseError>)>,
) -> Result<Option<Enforcer>, OpaError> {
    let (rule, denies_everything) = match search {
        Some((rule, Ok(clause))) => (rule, clause.query_type() == "match_none"),
        Some((rule, Err(ClauseError::InvalidVisible { .. }))) => (rule, true),
        _ => return Ok(None),
    };
    let (opa, input) = (&policies.opa, policies.input);
    let sibling = |name| sibling_rule(rule, name);
    Ok(Some(Enforcer {
        service: "Search",
        module: "searchfilter",
        conditions: policies.evaluate(&sibling("conditions"), &[]).await?,
        visible_error: opa.message(&sibling("visible_error"), input).await,
        may_ignore_allow: !policies.is_defined(&sibling("looked_up")).await?,
        denies_everything,
    }))
}

fn report_visible(visible: Option<&Value>, enforcers: &[Enforcer], report: &mut Report) {
    if let Some(cause) = enforcers.iter().find_map(|it| it.visible_error.as_ref()) {
        let advice = "Until it is fixed, Storage and Search both refuse this user. Edit the rule, \
            and load it with `policy-sidecar policy push DIR`.";
        return report.fault("rule", cause, advice);
    }
    let finding = match visible {
        None => "is undefined for this user, who therefore sees every record if allowed; a module \
            that defines it needs `default visible := false`"
            .into(),
        Some(Value::Bool(visible)) => format!("is {visible} for this user"),
        // Only a module that validates the keys shows that they are not an attribute's value.
        Some(_) => match enforcers.iter().find_map(describe_conditions) {
            Some(conditions) => format!("has conditions for this user: {conditions}"),
            None => return,
        },
    };
    report.ok("rule", format_args!("{VISIBLE} {finding}"));
}

fn describe_conditions(enforcer: &Enforcer) -> Option<String> {
    let conditions: Vec<(String, String, IgnoredAny)> =
        serde_json::from_value(enforcer.conditions.clone()?).ok()?;
    let describe = |(field, operator, _): &(_, _, _)| format!("{field} {operator}");
    Some(Vec::from_iter(conditions.iter().map(describe)).join(", "))
}
