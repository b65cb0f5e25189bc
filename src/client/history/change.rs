//! One audit line of a write that applied, or may have.

use anyhow::Context;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::record::Timestamp;

#[derive(Clone, Copy, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Write,
    Patch,
    Delete,
    OverrideWrite,
    OverrideDelete,
    #[serde(other)]
    Other,
}

/// The fields of an audit line that a history shows.
#[derive(Deserialize, Serialize)]
pub struct Line {
    pub action: Action,
    pub actor: Option<String>,
    #[serde(rename = "override")]
    pub override_name: Option<String>,
    pub attributes: Option<Vec<String>>,
    pub ttl: Option<u32>,
    pub starts_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub reason: Option<String>,
    pub correlation_id: Option<String>,
    #[serde(skip_serializing)]
    pub partition: Option<String>,
    #[serde(skip_serializing)]
    timestamp: Option<Timestamp>,
    #[serde(skip_serializing)]
    changed_at: Option<Timestamp>,
    #[serde(skip_serializing)]
    outcome: String,
    #[serde(skip_serializing)]
    note: Option<String>,
}

/// The audited attributes. `None` means that there was no record, or no such override.
#[derive(Deserialize, Serialize)]
pub struct Values {
    pub before: Option<Box<RawValue>>,
    pub after: Option<Box<RawValue>>,
    pub changed: Vec<String>,
}

#[derive(Serialize)]
pub struct Change {
    pub time: Timestamp,
    /// The write failed in a way that does not tell whether the store applied it.
    pub is_uncertain: bool,
    #[serde(flatten)]
    pub line: Line,
    #[serde(flatten)]
    pub values: Option<Values>,
}

impl Change {
    /// Returns `None` for a request that changed nothing.
    pub fn parse(json: &str) -> anyhow::Result<Option<Self>> {
        let line: Line = serde_json::from_str(json)?;
        let got_as_far_as_the_store = match line.action {
            Action::Write | Action::Patch | Action::OverrideWrite => line.attributes.is_some(),
            Action::Delete => line.actor.is_some(),
            Action::OverrideDelete => line.override_name.is_some(),
            Action::Other => false,
        };
        // A delete that the store applied can still fail at the mirror.
        let is_applied = line.changed_at.is_some() || line.outcome == "ok";
        let is_uncertain = !is_applied && matches!(&*line.outcome, "unavailable" | "cancelled");
        let is_skipped = matches!(line.note.as_deref(), Some("dry_run" | "batch_skipped"));
        if !got_as_far_as_the_store || is_skipped || !(is_applied || is_uncertain) {
            return Ok(None);
        }
        let time = line.changed_at.or(line.timestamp);
        Ok(Some(Self {
            time: time.context("it has no timestamp")?,
            is_uncertain,
            line,
            values: serde_json::from_str(json).ok(),
        }))
    }

    pub fn is_removal(&self) -> bool {
        matches!(self.line.action, Action::Delete | Action::OverrideDelete)
    }

    /// Says why the line does not tell what the write left.
    pub fn doubt(&self) -> String {
        let problem = match self.line.changed_at {
            _ if self.is_uncertain => "failed, but may have applied",
            Some(_) => "had values too large for its audit line",
            None => "has no values in its audit line, as when SIDECAR_AUDIT_VALUES is not set",
        };
        format!("the write at {} {problem}", self.time)
    }
}
