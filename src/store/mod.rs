//! Where records live: one trait, three stores, and the near cache around any of them.

pub mod dynamodb;
mod error;
mod health;
mod lease;
mod memory;
mod near;
mod records;
pub mod redis;
mod safeguard;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
pub use error::{Cause, Error, Outage};
use lease::Lease;
pub use records::Records;

use crate::record::{Attributes, Key, Record, Ttl};

/// No method has a timeout of its own: [`Records`] drops the future at its deadline, and a dropped
/// write must never be sent afterwards.
#[async_trait]
trait Store: Send + Sync {
    /// Sees every write that was acknowledged before it began.
    async fn get(&self, key: &Key) -> Result<Read, Error>;

    async fn put(&self, key: &Key, attributes: &Attributes, ttl: Ttl) -> Result<(), Outage>;

    /// Whether there was a record that had not expired.
    async fn delete(&self, key: &Key) -> Result<bool, Outage>;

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
struct Read {
    record: Option<Record>,
    /// Set if the store will announce the next change to this key.
    lease: Option<Arc<Lease>>,
}

/// A life set by hand can be too long for the clock to hold.
fn expiry(from: Instant, millis_left: u64) -> Instant {
    const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    from + Duration::from_millis(millis_left).min(A_CENTURY)
}
