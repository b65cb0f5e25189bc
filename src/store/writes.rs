//! All writes to the store. Each one evicts its keys from this pod's cache, even if it fails.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Mutex, time::timeout_at};

use super::{
    backend::{Attempt, Backend, Change, Write},
    error::Error,
    health::{CallKind, Health},
    near::NearCache,
};
use crate::{
    record::{Key, Record},
    task::Backoff,
    timeouts,
};

const LOCKS: usize = 256;

pub struct Writes {
    backend: Arc<dyn Backend>,
    cache: Option<Arc<NearCache>>,
    health: Health,
    /// A compare-and-set holds the lock that its key hashes to, so it competes only with other pods.
    locks: [Mutex<()>; LOCKS],
    hasher: RandomState,
}

impl Writes {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        cache: Option<Arc<NearCache>>,
        health: Health,
    ) -> Self {
        Self {
            backend,
            cache,
            health,
            locks: [const { Mutex::const_new(()) }; LOCKS],
            hasher: RandomState::new(),
        }
    }

    /// The most records that one call to [`Self::put`] or [`Self::delete`] may be given.
    pub fn max_batch_size(&self) -> usize {
        self.backend.max_batch_size()
    }

    pub async fn put(&self, writes: &[Write], deadline: Instant) -> Result<(), Error> {
        let _guard = self.invalidate_on_drop(writes.iter().map(|write| &write.key));
        let put = self.backend.put_all(writes);
        self.health.observe(CallKind::Write, deadline, put).await?;
        // Only a put shows that writes work again, because a full store still accepts deletes.
        self.health.writes.set_up();
        Ok(())
    }

    /// Returns, for each key, whether it held a record.
    pub async fn delete(&self, keys: &[Key], deadline: Instant) -> Result<Vec<bool>, Error> {
        let _guard = self.invalidate_on_drop(keys.iter());
        let delete = self.backend.delete_all(keys);
        self.health.observe(CallKind::Write, deadline, delete).await
    }

    /// Reads, modifies and writes a record atomically across pods, and returns the new record.
    /// `decide` is called again whenever another write came first. Its error aborts the change.
    pub async fn change<E: From<Error> + Send>(
        &self,
        key: &Key,
        deadline: Instant,
        mut decide: impl FnMut(Option<&Record>) -> Result<Change, E> + Send,
    ) -> Result<Option<Record>, E> {
        let last_attempt = timeouts::last_compare_and_set(deadline);
        let lock = self.locks[self.hasher.hash_one(key) as usize % LOCKS].lock();
        let _lock = timeout_at(last_attempt.into(), lock)
            .await
            .map_err(|_| Error::Contended)?;
        let _guard = self.invalidate_on_drop(std::iter::once(key));
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(16));
        loop {
            let mut rejection = None;
            let mut decide_once =
                |record: Option<&Record>| decide(record).map_err(|e| rejection = Some(e)).ok();
            let call = self.backend.try_change(key, &mut decide_once);
            let attempt = self.health.observe(CallKind::Write, deadline, call).await;
            let attempt = attempt.map_err(|error| error.for_key(key))?;
            if let Some(error) = rejection {
                return Err(error);
            }
            if let Attempt::Applied(record) = attempt {
                if record.is_some() {
                    self.health.writes.set_up();
                }
                return Ok(record);
            }
            backoff.pause().await;
            if Instant::now() >= last_attempt {
                return Err(Error::Contended.into());
            }
        }
    }

    /// Invalidation happens on drop, because a write that failed or was cancelled may have applied.
    fn invalidate_on_drop<'a, K: Iterator<Item = &'a Key>>(&'a self, keys: K) -> KeyGuard<'a, K> {
        let cache = self.cache.as_deref();
        KeyGuard { cache, keys }
    }
}

struct KeyGuard<'a, K: Iterator<Item = &'a Key>> {
    cache: Option<&'a NearCache>,
    keys: K,
}

impl<'a, K: Iterator<Item = &'a Key>> Drop for KeyGuard<'a, K> {
    fn drop(&mut self) {
        if let Some(cache) = self.cache {
            for key in &mut self.keys {
                cache.invalidate(key.as_str());
            }
        }
    }
}
