//! One JSON line for each admin call, whatever the log's level and format.

use std::time::{Instant, SystemTime};

use http::StatusCode;
use serde::Serialize;
use serde_json::Value;

use super::{
    escape::escaped,
    labels::{Operation, Outcome},
    request_ids::RequestIds,
    stderr::{self, Worth},
};

/// The other fields come to under 4 KiB, and container runtimes split a line at 16 KiB.
const MAX_NAMES_BYTES: usize = 11 * 1024;
const PIECE_BYTES: usize = 16 * 1024;

/// What is known of a call so far. A refused one leaves the later fields `null`.
#[derive(Default, Serialize)]
pub struct Facts {
    pub actor: Option<String>,
    pub partition: Option<String>,
    pub user: Option<String>,
    #[serde(flatten)]
    pub names: Names,
    pub ttl: Option<u32>,
    /// Of a list's users, or of those in a batch that was only checked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<usize>,
    /// Such as `batch`, on the line of each user in one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<&'static str>,
    /// The caller was let through to the store.
    #[serde(skip)]
    pub is_admitted: bool,
}

/// The names of a write's attributes, as many as fit in a line.
#[derive(Default, Serialize)]
pub struct Names {
    attributes: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attributes_omitted: Option<usize>,
}

impl From<Vec<String>> for Names {
    fn from(mut names: Vec<String>) -> Self {
        let (count, mut room) = (names.len(), MAX_NAMES_BYTES);
        // No escape is over six times what it stands for.
        if names.iter().map(|name| name.len() * 6 + 3).sum::<usize>() > room {
            names.retain(|name| {
                let written = escaped(&Value::from(name.as_str()).to_string()).len() + ",".len();
                room.checked_sub(written).map(|left| room = left).is_some()
            });
        }
        Self {
            attributes_omitted: Some(count - names.len()).filter(|&omitted| omitted > 0),
            attributes: Some(names),
        }
    }
}

#[derive(Serialize)]
struct Line<'a> {
    timestamp: &'a str,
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

/// The lines of one call, which are written when this is dropped, at the latest.
pub struct Lines<'a> {
    ids: &'a RequestIds,
    timestamp: String,
    text: Vec<u8>,
    worth: Worth,
}

impl<'a> Lines<'a> {
    pub fn new(ids: &'a RequestIds) -> Self {
        Self {
            ids,
            timestamp: humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            text: Vec::new(),
            worth: Worth::Routine,
        }
    }

    pub fn add(
        &mut self,
        action: Operation,
        facts: &Facts,
        (status, outcome): (StatusCode, Outcome),
    ) {
        let line = Line {
            timestamp: &self.timestamp,
            level: "INFO",
            target: "audit",
            action: action.name(),
            facts,
            outcome: outcome.name(),
            status: status.as_u16(),
            correlation_id: self.ids.correlation_id(),
            trace_id: self.ids.trace_id(),
        };
        // A refused call did nothing, so a flood of them must not stop the calls that do.
        self.worth = match facts.actor {
            _ if facts.is_admitted => Worth::Vital,
            Some(_) => Worth::Notable,
            None => Worth::Routine,
        };
        if serde_json::to_writer(&mut self.text, &line).is_ok() {
            self.text.push(b'\n');
        }
    }

    /// Writes many lines in pieces, at their reader's pace, so that they crowd out no other call's.
    pub async fn keep_pace(&mut self, deadline: Instant) {
        if self.text.len() >= PIECE_BYTES {
            self.write();
            stderr::until_read(deadline).await;
        }
    }

    fn write(&mut self) {
        stderr::write_lines(
            str::from_utf8(&self.text).unwrap_or_default().lines(),
            self.worth,
        );
        self.text.clear();
    }
}

impl Drop for Lines<'_> {
    fn drop(&mut self) {
        self.write();
    }
}
