//! The audit log: one JSON line on standard error for each admin request, at every log level.

use std::time::{Instant, SystemTime};

use http::StatusCode;
use serde::Serialize;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::{
    audit_values::{AuditValues, MAX_VALUES_BYTES},
    labels::Outcome,
    request_ids::RequestIds,
    stderr::{self, Priority, escaped},
};
use crate::record::{Override, Partition, Timestamp, UserId};

/// Container runtimes split a line at 16 KiB. The names share this much with the values and the
/// reason, and the other fields take less than 4 KiB.
const MAX_NAMES_BYTES: usize = 11 * 1024;
/// A batch's lines are written in pieces of about this size.
const PIECE_BYTES: usize = 16 * 1024;

/// Writes a request's audit line when it is dropped, so that no early return, panic or shutdown can
/// skip it. Fields are filled in as they become known, and the rest are written as `null`.
pub struct AuditGuard {
    /// The caller.
    pub actor: Option<UserId>,
    pub partition: Option<Partition>,
    /// The caller's own words, from `x-change-reason`.
    pub reason: Option<String>,
    pub details: AuditDetails,
    /// Whether the request may reach the store. Its lines are then never dropped.
    pub is_admitted: bool,
    action: &'static str,
    ids: RequestIds,
    /// With `None`, no line is written.
    result: Option<(StatusCode, Outcome)>,
}

/// What a request did, and to which user.
#[derive(Default)]
pub struct AuditDetails {
    pub user: Option<UserId>,
    /// The names of the attributes that the request gave.
    pub attributes: Option<Vec<String>>,
    pub ttl: Option<u32>,
    /// The number of users in a list, or in a batch that was only validated.
    pub count: Option<usize>,
    /// A marker such as `batch` or `dry_run`.
    pub note: Option<&'static str>,
    pub override_name: Option<String>,
    /// The start and the end of the override that the request sets or removes.
    pub dates: Option<[Option<Timestamp>; 2]>,
    /// This is set only once the store has applied the change.
    pub values: Option<AuditValues>,
}

impl AuditGuard {
    /// The request counts as cancelled until [`Self::finish`] is called.
    pub fn new(action: &'static str, ids: RequestIds) -> Self {
        Self {
            actor: None,
            partition: None,
            reason: None,
            details: AuditDetails::default(),
            is_admitted: false,
            action,
            ids,
            result: Some((StatusCode::SERVICE_UNAVAILABLE, Outcome::Cancelled)),
        }
    }

    pub fn describe_override(&mut self, it: &Override) {
        self.details.attributes = it.attribute_names().into();
        self.details.dates = Some([it.starts_at, it.expires_at]);
    }

    /// This has no effect after [`Self::take`] or [`Self::dismiss`].
    pub fn set_result(&mut self, result: (StatusCode, Outcome)) {
        self.result = self.result.and(Some(result));
    }

    /// Sets the result and drops the guard, which writes the line.
    pub fn finish(mut self, result: (StatusCode, Outcome)) {
        self.set_result(result);
    }

    /// Moves the line to a new guard, for work that continues after the handler has returned.
    pub fn take(&mut self) -> Self {
        let mut empty = Self::new(self.action, self.ids.clone());
        empty.dismiss();
        std::mem::replace(self, empty)
    }

    /// Leaves out the request's own line, when [`Self::write_lines`] has covered all that it did.
    pub fn dismiss(&mut self) {
        self.result = None;
    }

    /// Writes one line for each user of a batch. It waits for the log's reader to keep up, so that a
    /// large batch does not cause other lines to be dropped. It stops waiting at `deadline`, and when
    /// the client disconnects, so that no line is still unwritten when a shutdown drops the request.
    pub async fn write_lines(
        &self,
        action: &'static str,
        lines: impl Iterator<Item = (AuditDetails, (StatusCode, Outcome))>,
        deadline: Instant,
        client_gone: &CancellationToken,
    ) {
        let mut piece = Vec::new();
        for (details, result) in lines {
            self.append_line(&mut piece, action, &details, result);
            if piece.len() >= PIECE_BYTES {
                self.write(&piece);
                piece.clear();
                client_gone
                    .run_until_cancelled(stderr::wait_for_reader(deadline))
                    .await;
            }
        }
        self.write(&piece);
    }

    fn append_line(
        &self,
        out: &mut Vec<u8>,
        action: &'static str,
        details: &AuditDetails,
        (status, outcome): (StatusCode, Outcome),
    ) {
        let name_bytes = match details.values {
            Some(_) => MAX_NAMES_BYTES - MAX_VALUES_BYTES,
            None => MAX_NAMES_BYTES,
        };
        let reason_bytes = self.reason.as_deref().map_or(0, bytes_in_line);
        let (names, omitted) =
            names_that_fit(details.attributes.as_deref(), name_bytes - reason_bytes);
        let record_expiry = details.values.as_ref().map(|values| values.expires_at);
        let line = AuditLine {
            timestamp: humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            level: "INFO",
            target: "audit",
            action,
            actor: self.actor.as_ref().map(UserId::as_str),
            partition: self.partition.as_ref().map(Partition::as_str),
            user: details.user.as_ref().map(UserId::as_str),
            attributes: names,
            attributes_omitted: omitted,
            ttl: details.ttl,
            count: details.count,
            note: details.note,
            reason: self.reason.as_deref(),
            override_name: details.override_name.as_deref(),
            starts_at: details.dates.map(|[start, _]| start),
            expires_at: details.dates.map(|[_, end]| end).or(record_expiry),
            values: details.values.as_ref(),
            outcome: outcome.name(),
            status: status.as_u16(),
            correlation_id: self.ids.correlation_id(),
            trace_id: self.ids.trace_id(),
        };
        if serde_json::to_writer(&mut *out, &line).is_ok() {
            out.push(b'\n');
        }
    }

    /// A refused request changed nothing, so its line may be dropped when the log is backed up.
    fn write(&self, lines: &[u8]) {
        let priority = match self.actor {
            _ if self.is_admitted => Priority::NeverDropped,
            Some(_) => Priority::Normal,
            None => Priority::Low,
        };
        stderr::write_lines(str::from_utf8(lines).unwrap_or_default().lines(), priority);
    }
}

impl Drop for AuditGuard {
    fn drop(&mut self) {
        if let Some(result) = self.result {
            let mut line = Vec::new();
            self.append_line(&mut line, self.action, &self.details, result);
            self.write(&line);
        }
    }
}

#[derive(Serialize)]
struct AuditLine<'a> {
    timestamp: String,
    level: &'static str,
    target: &'static str,
    action: &'static str,
    actor: Option<&'a str>,
    partition: Option<&'a str>,
    user: Option<&'a str>,
    attributes: Option<Vec<&'a str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attributes_omitted: Option<usize>,
    ttl: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    #[serde(rename = "override", skip_serializing_if = "Option::is_none")]
    override_name: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    starts_at: Option<Option<Timestamp>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Option<Timestamp>>,
    #[serde(flatten)]
    values: Option<&'a AuditValues>,
    outcome: &'static str,
    status: u16,
    correlation_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<&'a str>,
}

/// Returns as many names as fit in `bytes_left`, and the number of the others if there are any.
fn names_that_fit(
    names: Option<&[String]>,
    mut bytes_left: usize,
) -> (Option<Vec<&str>>, Option<usize>) {
    let Some(names) = names else {
        return (None, None);
    };
    let mut shown: Vec<_> = names.iter().map(String::as_str).collect();
    // Escaping makes a name at most six times as long, so most lists need no measuring.
    if names.iter().map(|name| name.len() * 6 + 3).sum::<usize>() > bytes_left {
        shown.retain(|name| {
            let rest = bytes_left.checked_sub(bytes_in_line(name));
            bytes_left = rest.unwrap_or(bytes_left);
            rest.is_some()
        });
    }
    let omitted = Some(names.len() - shown.len()).filter(|&omitted| omitted > 0);
    (Some(shown), omitted)
}

fn bytes_in_line(text: &str) -> usize {
    escaped(&Value::from(text).to_string()).len() + ",".len()
}
