//! Tests of `users history`, and the audit lines that they build.

mod answers;
mod guide;
mod reading;
mod seeded;

use serde_json::{Value, json};

use crate::support::*;

const USER: &str = "ana@example.com";

/// Returns a time in March 2026 from a day and an hour, such as `03T10`.
fn march(hour: &str) -> String {
    format!("2026-03-{hour}:00:00Z")
}

/// Returns the line of an applied request as releases without values write it, with `fields` added.
fn line(hour: &str, action: &str, fields: Value) -> Value {
    let line = json!({"timestamp": march(hour), "level": "INFO", "target": "audit", "action": action,
        "actor": "hr@example.com", "partition": PARTITION, "user": USER, "attributes": ["country_code"],
        "ttl": null, "outcome": "ok", "status": 200, "correlation_id": hour});
    with(line, fields)
}

fn with(mut line: Value, fields: Value) -> Value {
    let fields = fields.as_object().unwrap().clone();
    line.as_object_mut().unwrap().extend(fields);
    line
}

/// Returns a line with values. An empty country stands for no record.
fn change(hour: &str, action: &str, before: &str, after: &str) -> Value {
    let values = |country: &str| (!country.is_empty()).then(|| json!({"country_code": country}));
    let fields = json!({"changed_at": march(hour), "before": values(before), "after": values(after),
        "changed": Vec::from_iter((before != after).then_some("country_code")),
        "expires_at": values(after).map(|_| march("20T00"))});
    line(hour, action, fields)
}

fn text_of(lines: &[Value]) -> String {
    lines.iter().map(|line| format!("{line}\n")).collect()
}

/// Runs the command with no URL, token or partition.
fn history(args: &[&str], input: impl AsRef<[u8]>) -> CliOutput {
    let mut command = binary();
    CliOutput::capture(
        command.args(["users", "history"]).args(args),
        input.as_ref(),
    )
}
