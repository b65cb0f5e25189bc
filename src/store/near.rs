//! The near cache: this pod's in-memory copy of recently read records, and of their absence.
//!
//! An entry is valid for `SIDECAR_MAX_STALENESS`. If Redis promises to invalidate it (client-side
//! caching, or "tracking"), it stays valid for longer, while the lease on that promise lasts.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus_client::metrics::counter::Counter;

use super::{
    backend::Read,
    error::Error,
    safeguard::{Safeguard, tracked_age_or},
};
use crate::{
    cache::{self, Cache},
    ops::{CacheCounts, Dependency},
    record::{Key, Record},
    task::{Refresher, SingleFlight, Validity},
};

/// Limits staleness after a change for which Redis sends no invalidation, such as `SWAPDB`.
const MAX_TRACKED_AGE: Duration = Duration::from_secs(60);
const MAX_READS_IN_FLIGHT: usize = 8192;
/// Background refreshes pause while this many reads are in flight, so that requests have priority.
const BUSY_READS_IN_FLIGHT: usize = 64;
const MAX_SCHEDULED_REFRESHES: usize = 2048;

pub(super) struct NearCache {
    pub max_staleness: Duration,
    tracked_age: Duration,
    entries: Arc<Cache<Key, CachedRead>>,
    /// An invalidation can arrive before the reply that it makes stale. So each read is registered
    /// here before it is sent, an invalidation removes it, and only a read that is still registered
    /// fills the cache.
    reads: SingleFlight<Key, Result<Read, Error>>,
    refresher: Arc<Refresher<Key>>,
    hits: Counter,
    misses: Counter,
}

pub(super) struct Hit {
    /// `None` means that the record is known not to exist.
    pub record: Option<Record>,
    pub validity: Validity,
}

#[derive(Clone)]
struct CachedRead {
    read: Read,
    /// Taken just before the read was sent, so that the entry's age is never underestimated.
    sent: Instant,
}

impl NearCache {
    pub fn new(max_staleness: Duration, bytes: u64, counts: CacheCounts) -> Self {
        let heap_bytes = |key: &Key, entry: &CachedRead| {
            let record = entry.read.record.as_ref();
            key.as_str().len() + record.map_or(0, |record| record.attributes.as_json().len())
        };
        Self {
            max_staleness,
            tracked_age: tracked_age_or(MAX_TRACKED_AGE),
            entries: Arc::new(cache::bounded(bytes, heap_bytes)),
            reads: SingleFlight::new(max_staleness, MAX_READS_IN_FLIGHT),
            refresher: Refresher::new(MAX_SCHEDULED_REFRESHES, counts.refreshes),
            hits: counts.hits,
            misses: counts.misses,
        }
    }

    pub fn get(&self, key: &Key, now: Instant) -> Option<Hit> {
        let hit = self.entries.get(key).and_then(|entry| {
            let validity = self.validity(&entry, now);
            let record = entry.read.record;
            let is_live = record.as_ref().is_none_or(|record| record.is_live(now));
            (is_live && validity.is_valid(now)).then_some(Hit { record, validity })
        });
        // Each lookup counts once, however many keys it reads.
        if key.is_record() {
            let counter = hit.as_ref().map_or(&self.misses, |_| &self.hits);
            counter.inc();
        }
        hit
    }

    fn validity(&self, entry: &CachedRead, now: Instant) -> Validity {
        let ttl = match &entry.read.lease {
            Some(lease) if lease.is_valid(now) || !Safeguard::Lease.is_on() => self.tracked_age,
            Some(_) => self.max_staleness.min(self.tracked_age),
            None => self.max_staleness,
        };
        Validity {
            began: entry.sent,
            ttl,
        }
    }

    /// Schedules a background read that replaces the entry. The old entry keeps its expiry.
    pub fn schedule_refresh<F>(
        self: &Arc<Self>,
        key: &Key,
        validity: Validity,
        health: &Arc<Dependency>,
        read: impl FnOnce() -> F,
    ) where
        F: Future<Output = Result<Read, Error>> + Send + 'static,
    {
        self.refresher.schedule(key, validity, || {
            if !Safeguard::FixedExpiry.is_on()
                && let Some(entry) = self.entries.get(key)
            {
                let sent = Instant::now();
                self.entries
                    .insert(key.clone(), CachedRead { sent, ..entry });
            }
            let (cache, health) = (self.clone(), health.clone());
            let has_capacity =
                move || cache.reads.in_flight() < BUSY_READS_IN_FLIGHT && !health.is_down();
            let (cache, key) = (self.clone(), key.clone());
            let read = read();
            let refresh = async move {
                let filled = Box::pin(cache.fill(&key, read)).await;
                matches!(filled, Ok(_) | Err(Error::Unreadable(_)))
            };
            (has_capacity, refresh)
        });
    }

    /// Runs `read` and caches its result, or waits for a read of the same key that is in flight.
    pub async fn fill(
        &self,
        key: &Key,
        read: impl Future<Output = Result<Read, Error>> + Send + 'static,
    ) -> Result<Read, Error> {
        let entries = self.entries.clone();
        let sent = Instant::now();
        let keep = move |key, result: &Result<Read, Error>| match result {
            Ok(read) => {
                let read = read.clone();
                entries.insert(key, CachedRead { read, sent });
            }
            Err(Error::Unreadable(_)) => drop(entries.remove(&key)),
            // A failed refresh leaves the old entry valid until its expiry.
            Err(_) => {}
        };
        let shared = self.reads.share(key, read, keep).await;
        shared.map_err(|_| Error::Overloaded)?
    }

    pub fn invalidate(&self, key: &str) {
        if Safeguard::InFlightInvalidation.is_on() {
            self.reads.forget(key);
        }
        self.entries.remove(key);
    }

    pub fn invalidate_all(&self) {
        self.reads.forget_all();
        self.entries.clear();
    }

    /// Returns the number of entries for user records, and the size of all entries in bytes.
    pub fn size(&self) -> (usize, u64) {
        let records = self.entries.iter().filter(|(key, _)| key.is_record());
        (records.count(), self.entries.weight())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;
    use crate::{
        record::KeyPrefix,
        store::{backend::Lease, error::Outage},
    };

    const MAX_STALENESS: Duration = Duration::from_secs(10);

    fn setup() -> (NearCache, Key) {
        let key = "test".parse::<KeyPrefix>().unwrap().probe_key();
        (
            NearCache::new(MAX_STALENESS, 1 << 20, Default::default()),
            key,
        )
    }

    async fn absent(lease: Option<Arc<Lease>>) -> Result<Read, Error> {
        Ok(Read {
            record: None,
            lease,
        })
    }

    #[tokio::test]
    async fn an_untracked_entry_lasts_for_the_max_staleness() {
        let (cache, key) = setup();
        let before = Instant::now();
        cache.fill(&key, absent(None)).await.unwrap();
        assert!(
            cache
                .get(&key, before + MAX_STALENESS - Duration::from_millis(1))
                .is_some()
        );
        assert!(cache.get(&key, Instant::now() + MAX_STALENESS).is_none());
    }

    #[tokio::test]
    async fn a_tracked_entry_lasts_with_its_lease_and_a_minute_at_most() {
        let (cache, key) = setup();
        let lease = Arc::new(Lease::new());
        cache.fill(&key, absent(Some(lease.clone()))).await.unwrap();
        let after = |seconds| Instant::now() + Duration::from_secs(seconds);
        lease.extend(after(30));
        assert!(cache.get(&key, after(20)).is_some());
        assert!(cache.get(&key, after(30)).is_none());
        lease.extend(after(90));
        assert!(cache.get(&key, after(50)).is_some());
        assert!(cache.get(&key, after(60)).is_none());
    }

    #[tokio::test]
    async fn the_limit_on_reads_in_flight_is_not_a_store_outage() {
        let (cache, key) = setup();
        for _ in 0..MAX_READS_IN_FLIGHT {
            let _ = cache.fill(&key, std::future::pending()).now_or_never();
            cache.invalidate(key.as_str());
        }
        let refused = cache.fill(&key, absent(None)).await;
        assert!(matches!(refused, Err(Error::Overloaded)));
    }

    #[tokio::test]
    async fn a_read_that_is_invalidated_in_flight_is_neither_shared_nor_cached() {
        let (cache, key) = setup();
        let (reply, replied) = oneshot::channel::<()>();
        let mut invalidated = Box::pin(cache.fill(&key, replied.then(|_| absent(None))));
        assert!((&mut invalidated).now_or_never().is_none());
        cache.invalidate(key.as_str());

        let later = cache.fill(&key, async { Err(Outage::timed_out().into()) });
        reply.send(()).unwrap();
        assert!(later.await.is_err());
        assert!(invalidated.await.is_ok());
        assert!(cache.get(&key, Instant::now()).is_none());
    }
}
