//! The near cache: which reads may be answered from memory, and when they stop being good.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus_client::metrics::counter::Counter;

use super::{
    backend::Read,
    error::{Cause, Error, Outage},
    safeguard::{Safeguard, or_shortened},
};
use crate::{
    cache::{self, Cache},
    ops::{CacheCounts, Dependency},
    record::{Key, Record},
    task::{Refresher, SingleFlight, Validity},
};

/// Limits the harm of a change that Redis never announces, such as `SWAPDB`.
const MAX_TRACKED_AGE: Duration = Duration::from_secs(60);
const MAX_READS_IN_FLIGHT: usize = 8192;
/// With this many reads in flight, no renewal is sent: the callers who wait come first.
const BUSY_FROM: usize = 64;
const MAX_RENEWALS_BOOKED: usize = 2048;

pub(super) struct NearCache {
    pub bound: Duration,
    tracked_age: Duration,
    entries: Arc<Cache<Key, Entry>>,
    /// An invalidation can overtake the reply that it outdates. So a read is listed here before
    /// it is sent, an invalidation strikes it off, and only a read still listed fills the cache.
    reads: SingleFlight<Key, Result<Read, Error>>,
    refresher: Arc<Refresher<Key>>,
    hits: Counter,
    misses: Counter,
}

pub(super) struct Hit {
    /// `None` is a record known to be absent.
    pub record: Option<Record>,
    pub validity: Validity,
}

#[derive(Clone)]
struct Entry {
    read: Read,
    /// No later than when the read was sent.
    asked: Instant,
}

impl NearCache {
    pub fn new(bound: Duration, bytes: u64, counts: CacheCounts) -> Self {
        let heap_bytes = |key: &Key, entry: &Entry| {
            let record = entry.read.record.as_ref();
            key.as_str().len() + record.map_or(0, |record| record.attributes.as_json().len())
        };
        let entries = Arc::new(cache::bounded(bytes, heap_bytes));
        Self {
            bound,
            tracked_age: or_shortened(MAX_TRACKED_AGE),
            entries,
            reads: SingleFlight::new(bound, MAX_READS_IN_FLIGHT),
            refresher: Refresher::new(MAX_RENEWALS_BOOKED, counts.refreshes),
            hits: counts.hits,
            misses: counts.misses,
        }
    }

    pub fn get(&self, key: &Key, now: Instant) -> Option<Hit> {
        let hit = self.entries.get(key).and_then(|entry| {
            let (validity, record) = (self.validity(&entry, now), entry.read.record);
            let is_live = record.as_ref().is_none_or(|record| record.is_live(now));
            (is_live && validity.is_valid(now)).then_some(Hit { record, validity })
        });
        match hit {
            Some(_) => self.hits.inc(),
            None => self.misses.inc(),
        };
        hit
    }

    fn validity(&self, entry: &Entry, now: Instant) -> Validity {
        let ttl = match &entry.read.lease {
            Some(lease) if lease.holds(now) || !Safeguard::Lease.is_on() => self.tracked_age,
            Some(_) => self.bound.min(self.tracked_age),
            None => self.bound,
        };
        Validity {
            began: entry.asked,
            ttl,
        }
    }

    /// Fills the entry anew in the background, as for a miss. The old one ends when it would have.
    pub fn renew<F>(
        self: &Arc<Self>,
        key: &Key,
        validity: Validity,
        health: &Arc<Dependency>,
        read: impl FnOnce() -> F,
    ) where
        F: Future<Output = Result<Read, Error>> + Send + 'static,
    {
        self.refresher.schedule(key, validity, || {
            if !Safeguard::FixedLife.is_on()
                && let Some(entry) = self.entries.get(key)
            {
                let asked = Instant::now();
                self.entries.insert(key.clone(), Entry { asked, ..entry });
            }
            let (cache, health) = (self.clone(), health.clone());
            let can_spare = move || cache.reads.in_flight() < BUSY_FROM && !health.is_down();
            let (cache, key, read) = (self.clone(), key.clone(), read());
            let renew = async move {
                let filled = Box::pin(cache.fill(&key, read)).await;
                !matches!(filled, Err(Error::Unavailable(_)))
            };
            (can_spare, renew)
        });
    }

    /// Runs `read` and keeps its result, unless a read of the same key can be joined.
    pub async fn fill(
        &self,
        key: &Key,
        read: impl Future<Output = Result<Read, Error>> + Send + 'static,
    ) -> Result<Read, Error> {
        let (entries, asked) = (self.entries.clone(), Instant::now());
        let keep = move |key, result: &Result<Read, Error>| match result {
            Ok(read) => entries.insert(
                key,
                Entry {
                    read: read.clone(),
                    asked,
                },
            ),
            // An entry that was being renewed is as good as before.
            Err(Error::Unavailable(_)) => {}
            Err(_) => drop(entries.remove(&key)),
        };
        let shared = self.reads.share(key, read, keep).await;
        shared.map_err(|overloaded| Outage::new(Cause::Throttled, overloaded))?
    }

    pub fn invalidate(&self, key: &str) {
        if Safeguard::OvertakingGuard.is_on() {
            self.reads.forget(key);
        }
        self.entries.remove(key);
    }

    pub fn invalidate_all(&self) {
        self.reads.forget_all();
        self.entries.clear();
    }

    /// Entries, and their bytes.
    pub fn size(&self) -> (usize, u64) {
        (self.entries.len(), self.entries.weight())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;
    use crate::{record::KeyPrefix, store::lease::Lease};

    const BOUND: Duration = Duration::from_secs(10);

    fn setup() -> (NearCache, Key) {
        let key = "test".parse::<KeyPrefix>().unwrap().probe_key();
        (NearCache::new(BOUND, 1 << 20, Default::default()), key)
    }

    async fn absent(lease: Option<Arc<Lease>>) -> Result<Read, Error> {
        Ok(Read {
            record: None,
            lease,
        })
    }

    #[tokio::test]
    async fn an_untracked_entry_lasts_for_the_bound() {
        let (cache, key) = setup();
        let before = Instant::now();
        cache.fill(&key, absent(None)).await.unwrap();
        assert!(
            cache
                .get(&key, before + BOUND - Duration::from_millis(1))
                .is_some()
        );
        assert!(cache.get(&key, Instant::now() + BOUND).is_none());
    }

    #[tokio::test]
    async fn a_tracked_entry_lasts_with_its_lease_and_a_minute_at_most() {
        let (cache, key) = setup();
        let lease = Arc::new(Lease::new());
        cache.fill(&key, absent(Some(lease.clone()))).await.unwrap();
        let after = |seconds| Instant::now() + Duration::from_secs(seconds);
        lease.renew(after(30));
        assert!(cache.get(&key, after(20)).is_some());
        assert!(cache.get(&key, after(30)).is_none());
        lease.renew(after(90));
        assert!(cache.get(&key, after(50)).is_some());
        assert!(cache.get(&key, after(60)).is_none());
    }

    #[tokio::test]
    async fn a_read_that_was_overtaken_is_neither_joined_nor_kept() {
        let (cache, key) = setup();
        let (reply, replied) = oneshot::channel::<()>();
        let mut overtaken = Box::pin(cache.fill(&key, replied.then(|_| absent(None))));
        assert!((&mut overtaken).now_or_never().is_none());
        cache.invalidate(key.as_str());

        let later = cache.fill(&key, async { Err(Outage::late().into()) });
        reply.send(()).unwrap();
        assert!(later.await.is_err());
        assert!(overtaken.await.is_ok());
        assert!(cache.get(&key, Instant::now()).is_none());
    }
}
