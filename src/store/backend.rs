//! What each store must offer.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use async_trait::async_trait;

use super::{
    error::{Error, Outage},
    lease::Lease,
};
use crate::record::{Attributes, Expiry, Key, Record, Ttl, stored::Unreadable};

/// For a call that must first fetch credentials. Requests stop waiting at their own deadline.
pub(super) const TIME_TO_LOG_IN: Duration = Duration::from_secs(10);

/// No method has a timeout of its own: its caller drops the future at a deadline, and a dropped
/// write must never be sent afterwards.
#[async_trait]
pub(super) trait Store: Send + Sync {
    /// Sees every write that was acknowledged before it began.
    async fn get(&self, key: &Key) -> Result<Read, Error>;

    /// The most that [`Self::put_all`] and [`Self::delete_all`] take at once.
    fn step(&self) -> usize;

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage>;

    /// For each key, whether there was a record that had not expired.
    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage>;

    /// Reads the live record, and makes the change that `decide` wants unless the store has changed meanwhile.
    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error>;

    /// Over the keys that start with `start`. Each record that lives throughout is given once.
    async fn scan(&self, start: &str) -> Result<Box<dyn Scan>, Outage>;

    /// Whether every part of the store answers. `key` belongs to no user.
    async fn probe(&self, key: &Key) -> Result<(), Error> {
        self.get(key).await.map(drop)
    }

    /// Whether the servers in use are known to be the right ones. If not, nothing cached counts.
    fn is_current(&self, _now: Instant) -> bool {
        true
    }

    /// Whether the store is announcing its changes, or else why not.
    fn tracking(&self) -> Result<(), String> {
        Err("this store does not announce its changes".into())
    }
}

#[derive(Clone)]
pub(super) struct Read {
    pub record: Option<Record>,
    /// Set if the store will announce the next change to this key.
    pub lease: Option<Arc<Lease>>,
}

pub struct Write {
    pub key: Key,
    pub attributes: Attributes,
    pub expiry: Expiry,
}

/// `None` leaves the record as it is.
pub(super) type Decide<'a> = &'a mut (dyn FnMut(Option<&Record>) -> Option<Change> + Send);

pub enum Change {
    /// With no `Ttl`, the record keeps its expiry, so there must be one.
    Write(Attributes, Option<Ttl>),
    Delete,
}

pub(super) enum Attempt {
    Declined,
    /// Another write came first, and this one changed nothing.
    Raced,
    /// With the record that is now there.
    Made(Option<Record>),
}

#[async_trait]
pub(super) trait Scan: Send {
    /// `None` at the end. A page may be empty.
    async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Outage>;
}

pub struct Listed {
    /// What follows the start in its key.
    pub user: String,
    /// With an expiry that is never late.
    pub record: Result<(Attributes, SystemTime), Unreadable>,
}

/// A life set by hand can be too long for the clock to hold.
pub(super) fn millis_left(millis: u64) -> Duration {
    const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    Duration::from_millis(millis).min(A_CENTURY)
}

/// The wall clock is read first, so the result is never late.
pub(super) fn on_the_wall_clock(expires: Instant) -> SystemTime {
    SystemTime::now() + expires.saturating_duration_since(Instant::now())
}
