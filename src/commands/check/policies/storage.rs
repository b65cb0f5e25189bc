//! Whether Storage's question would meet both the rule and the instance's policy.

use serde_json::json;

use super::partition::Policies;
use crate::{commands::check::report::Report, search::OpaError};

/// No ACL admits the made-up record, so what counts is who gives a verdict on it.
pub async fn check(policies: &Policies<'_>, report: &mut Report) -> Result<(), OpaError> {
    let record = json!({
        "id": format!("{}:policy-sidecar:check", policies.question.partition),
        "kind": "osdu:wks:policy-sidecar:1.0.0",
        "legal": {"legaltags": [], "otherRelevantDataCountries": []},
        "acls": {"viewers": [], "owners": []},
    });
    let batch = [("operation", json!("view")), ("records", json!([record]))];
    let is_loaded = policies.value("dataauthz.records", &batch).await?.is_some();
    match policies.value("dataauthz.instance_verdicts", &batch).await? {
        _ if !is_loaded => report.warn(
            "Storage",
            "dataauthz.records is undefined, so a Storage that asks OPA answers 500",
            policies.load("dataauthz"),
        ),
        None => report.warn(
            "Storage",
            "dataauthz is not the one that this version prints, so Storage may skip the rule, or the platform's ACL and legal checks",
            policies.load("dataauthz"),
        ),
        Some(verdicts) if verdicts == json!([]) => report.fault(
            "Storage",
            "the instance's policy gives no verdict on a made-up record, and dataauthz refuses any record that has none",
            "Load the platform's own policy, data.osdu.instance.dataauthz.records, and the modules that it imports.",
        ),
        Some(_) => report.ok("Storage", "dataauthz narrows the instance's policy, which gives a verdict"),
    }
    Ok(())
}
