//! A user's attributes, and a record, which pairs them with an expiry time.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::json;

/// The text of a JSON object. It is never parsed into numbers, so they keep every digit.
#[derive(Clone, PartialEq, Eq)]
pub struct Attributes(pub(super) Arc<str>);

impl Attributes {
    pub fn empty() -> Self {
        Self("{}".into())
    }

    pub fn as_json(&self) -> &str {
        &self.0
    }

    pub fn names(&self) -> Vec<String> {
        json::names(&self.0)
    }
}

/// Prints only the size, because attribute values must never be logged.
impl std::fmt::Debug for Attributes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Attributes({} bytes)", self.0.len())
    }
}

#[derive(Clone, Debug)]
pub struct Record {
    pub attributes: Attributes,
    /// This is never later than the expiry in the store.
    pub expires: Instant,
}

impl Record {
    pub fn is_live(&self, now: Instant) -> bool {
        now < self.expires
    }

    pub fn seconds_left(&self, now: Instant) -> u64 {
        ttl_seconds(self.expires.saturating_duration_since(now))
    }
}

/// Rounds up to whole seconds. The result is at least 1, even if the record has expired since the
/// store returned it.
pub fn ttl_seconds(left: Duration) -> u64 {
    (left.as_secs() + u64::from(left.subsec_nanos() > 0)).max(1)
}
