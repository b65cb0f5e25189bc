//! One JSON line for each admin call, whatever the log's level and format.

use std::time::SystemTime;

use serde::Serialize;

use super::{Operation, Outcome, RequestIds, stderr};

/// What is known of a call so far. A refused one leaves the later fields `null`.
#[derive(Default, Serialize)]
pub struct Facts {
    pub actor: Option<String>,
    pub partition: Option<String>,
    pub user: Option<String>,
    /// Names only.
    pub attributes: Option<Vec<String>>,
    pub ttl: Option<u32>,
}

#[derive(Serialize)]
struct Line<'a> {
    timestamp: String,
    level: &'static str,
    target: &'static str,
    action: &'static str,
    #[serde(flatten)]
    facts: &'a Facts,
    outcome: &'static str,
    status: u16,
    correlation_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<&'a str>,
}

pub fn record(action: Operation, facts: &Facts, outcome: Outcome, status: u16, ids: &RequestIds) {
    let line = Line {
        timestamp: humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
        level: "INFO",
        target: "audit",
        action: action.name(),
        facts,
        outcome: outcome.name(),
        status,
        correlation_id: ids.correlation_id(),
        trace_id: ids.trace_id(),
    };
    if let Ok(mut text) = serde_json::to_vec(&line) {
        text.push(b'\n');
        // A call with no known actor did nothing, and anyone can make a flood of them.
        match facts.actor {
            Some(_) => stderr::keep(&text),
            None => stderr::offer(&text),
        }
    }
}
