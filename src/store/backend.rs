//! The trait that each kind of store implements, and the types that its methods exchange.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

use async_trait::async_trait;

use super::error::{Error, Outage};
use crate::record::{Attributes, Expiry, Key, Record, stored::Unreadable};

/// How long a call may take if it must first fetch credentials. A request that waits for such a
/// call still gives up at its own deadline.
pub(super) const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

/// The methods need no timeouts, because the caller drops the future at its deadline. A write whose
/// future was dropped must never be sent afterwards. Just before a write is sent,
/// [`crate::task::stop_if_disconnected`] must be called, which `outbound` does for HTTP.
#[async_trait]
pub(super) trait Backend: Send + Sync {
    /// Reads a record. The result reflects every write that was acknowledged before the call.
    async fn get(&self, key: &Key) -> Result<Read, Error>;

    /// The most records that one call to [`Self::put_all`] or [`Self::delete_all`] may be given.
    fn max_batch_size(&self) -> usize;

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage>;

    /// Returns, for each key, whether it held an unexpired record.
    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage>;

    /// Makes one compare-and-set attempt: reads the record, passes it to `decide`, and applies the
    /// resulting change unless the record has changed in the meantime.
    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error>;

    /// Lists the keys with this prefix. A record that exists throughout is returned exactly once.
    async fn scan(&self, prefix: &Key) -> Result<Box<dyn Scan>, Outage>;

    /// Checks that every part of the store responds. `key` belongs to no user.
    async fn probe(&self, key: &Key) -> Result<(), Error> {
        self.get(key).await.map(drop)
    }

    /// Whether the servers in use are known to be the right ones. If not, the cache is bypassed.
    fn is_primary_confirmed(&self, _now: Instant) -> bool {
        true
    }

    /// `Ok` if the store is sending cache invalidations, and otherwise the reason why it is not.
    fn tracking_status(&self) -> Result<(), String> {
        Err("this kind of store sends no cache invalidations".into())
    }
}

#[derive(Clone)]
pub(super) struct Read {
    pub record: Option<Record>,
    /// Set if the store will send an invalidation when this key next changes. The record may stay
    /// cached for as long as the lease is valid.
    pub lease: Option<Arc<Lease>>,
}

/// A deadline until which a server's last confirmation may be relied on. It is read without a lock.
pub(super) struct Lease {
    created: Instant,
    /// The deadline, in nanoseconds after `created`.
    ends: AtomicU64,
}

impl Lease {
    /// The lease is not valid until it is extended.
    pub fn new() -> Self {
        Self {
            created: Instant::now(),
            ends: AtomicU64::new(0),
        }
    }

    /// Never shortens the lease, because confirmations can arrive out of order.
    pub fn extend(&self, until: Instant) {
        self.ends.fetch_max(self.offset(until), Ordering::Release);
    }

    pub fn revoke(&self) {
        self.ends.store(0, Ordering::Release);
    }

    pub fn is_valid(&self, now: Instant) -> bool {
        self.offset(now) < self.ends.load(Ordering::Acquire)
    }

    fn offset(&self, instant: Instant) -> u64 {
        instant.saturating_duration_since(self.created).as_nanos() as u64
    }
}

pub struct Write {
    pub key: Key,
    pub attributes: Attributes,
    pub expiry: Expiry,
}

/// Chooses a change, given the current record. It returns `None` to change nothing.
pub(super) type Decide<'a> = &'a mut (dyn FnMut(Option<&Record>) -> Option<Change> + Send);

pub enum Change {
    /// With `None` the record keeps its expiry, so the record must already exist.
    Write(Attributes, Option<Expiry>),
    Delete,
}

/// The outcome of one compare-and-set attempt.
pub(super) enum Attempt {
    /// No change was asked for.
    Declined,
    /// Another write came first, so this one changed nothing.
    Conflict,
    /// Holds the new record, or `None` after a delete.
    Applied(Option<Record>),
}

#[async_trait]
pub(super) trait Scan: Send {
    /// Returns `None` after the last page. Any page may be empty.
    async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Outage>;
}

/// One record of a scan.
pub struct Listed {
    /// The user id, which is the key without the scan's prefix.
    pub user: String,
    /// The attributes and the expiry. The expiry may be slightly early, but is never late.
    pub record: Result<(Attributes, SystemTime), Unreadable>,
}

/// Caps a stored TTL, because one that was set by hand could overflow an `Instant`.
pub(super) fn ttl_from_millis(millis: u64) -> Duration {
    Duration::from_millis(millis).min(Expiry::LONGEST)
}

/// The wall clock is read before the monotonic one, so the result is never late.
pub(super) fn to_system_time(expires: Instant) -> SystemTime {
    SystemTime::now() + expires.saturating_duration_since(Instant::now())
}
