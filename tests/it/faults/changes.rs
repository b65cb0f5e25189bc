//! Makes a random kind of write to a record, and derives its history entry from the response.

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use super::history::{Time, Write};
use crate::support::*;

const LONG_TTL: u64 = 600;
pub const SHORT_TTL: u64 = 1;

#[derive(Clone, Copy, PartialEq)]
enum WriteKind {
    Single,
    Batch,
    Patch,
    /// Reads the record, and then writes with `If-Match` or `If-None-Match`.
    Conditional,
}

pub struct Change {
    kind: WriteKind,
    /// `None` deletes the record, or in a PATCH keeps its expiry.
    pub ttl: Option<u64>,
    number: u64,
}

impl Change {
    pub fn at_random(number: u64, rng: &mut Rng) -> Self {
        use WriteKind::*;
        let kind = rng
            .choice([Single, Single, Single, Batch, Patch, Conditional])
            .unwrap();
        let ttl = match rng.u8(..6) {
            0 => None,
            1..4 if kind == Patch => None,
            1 | 4 if kind == Patch || rng.bool() => Some(SHORT_TTL),
            _ => Some(LONG_TTL),
        };
        Self { kind, ttl, number }
    }

    /// Sends the write. Returns `None` if it certainly changed nothing.
    pub fn send(
        &self,
        sidecar: &Sidecar,
        pod: usize,
        user: &str,
        now: impl Fn() -> Time,
    ) -> Option<Write> {
        let is_delete = self.ttl.is_none() && self.kind != WriteKind::Patch;
        let body = json!({"user_id": user, "user_detail": {"n": self.number}, "ttl": self.ttl});
        let single = |method| sidecar.as_admin(method, user).body(body.to_string());
        let plain = || {
            if is_delete {
                sidecar.as_admin("DELETE", user)
            } else {
                single("PUT")
            }
        };
        let (call, replaces) = match self.kind {
            WriteKind::Single => (plain(), None),
            WriteKind::Patch => (single("PATCH"), None),
            WriteKind::Batch => (
                sidecar
                    .call_on_users("POST", "")
                    .body(batch(&body, is_delete)),
                None,
            ),
            WriteKind::Conditional => match sidecar.get(user) {
                seen if seen.status == 200 => (
                    plain().header("if-match", seen.header("etag")),
                    seen.json()["user_detail"]["n"].as_u64(),
                ),
                _ if is_delete => return None,
                _ => (plain().header("if-none-match", "*"), None),
            },
        };
        let began = now();
        let response = call.send();
        let acknowledged = match (response.status, self.kind) {
            (200 | 201, _) => Some(now()),
            (404, WriteKind::Single) if is_delete => Some(now()),
            (404, WriteKind::Patch) | (412, WriteKind::Conditional) => return None,
            (503, _) => None,
            (status, _) => panic!("a write got {status}: {}", response.text()),
        };
        let seconds = Duration::from_secs;
        let ttl_range = match (self.ttl, acknowledged) {
            _ if is_delete => None,
            (Some(ttl), _) => Some(seconds(ttl)..=seconds(ttl)),
            (None, None) => Some(Duration::ZERO..=seconds(LONG_TTL)),
            (None, Some(ended)) => {
                let left = response.json()["ttl"].as_u64().unwrap();
                Some(seconds(left - 1)..=seconds(left) + (ended - began))
            }
        };
        let value = ttl_range.map(|ttl_range| (self.number, ttl_range));
        Some(Write {
            pod: Some(pod),
            value,
            dates: None,
            replaces,
            began,
            acknowledged,
        })
    }
}

/// Returns a batch that has the entry between two other users.
fn batch(entry: &Value, is_delete: bool) -> String {
    let other = |user| json!({"user_id": user, "user_detail": {}, "ttl": SHORT_TTL});
    let body = if is_delete {
        json!({"users": [other("before"), other("after")], "delete": [entry["user_id"]]})
    } else {
        json!({"users": [other("before"), entry, other("after")]})
    };
    body.to_string()
}
