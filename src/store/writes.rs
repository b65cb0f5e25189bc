//! Every change to the store. Each ends this pod's cached copy, however it goes.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Mutex, time::timeout_at};

use super::{
    backend::{Attempt, Change, Store, Write},
    error::Error,
    health::{Call, Health},
    near::NearCache,
};
use crate::{
    record::{Key, Record},
    task::Backoff,
    timeouts,
};

const LOCKS: usize = 256;

pub struct Writes {
    store: Arc<dyn Store>,
    cache: Option<Arc<NearCache>>,
    health: Health,
    /// So that only one of this pod's changes to a key races those of other pods.
    locks: [Mutex<()>; LOCKS],
    hasher: RandomState,
}

impl Writes {
    pub(super) fn new(
        store: Arc<dyn Store>,
        cache: Option<Arc<NearCache>>,
        health: Health,
    ) -> Self {
        Self {
            store,
            cache,
            health,
            locks: [const { Mutex::const_new(()) }; LOCKS],
            hasher: RandomState::new(),
        }
    }

    /// The most that [`Self::put`] and [`Self::delete`] take at once.
    pub fn step(&self) -> usize {
        self.store.step()
    }

    pub async fn put(&self, writes: &[Write], deadline: Instant) -> Result<(), Error> {
        let _forget = self.forget_on_drop(writes.iter().map(|write| &write.key));
        self.health
            .watch(Call::Write, deadline, self.store.put_all(writes))
            .await?;
        // A delete proves less: a full store takes those.
        self.health.writes.set_up();
        Ok(())
    }

    /// For each key, whether there was a record.
    pub async fn delete(&self, keys: &[Key], deadline: Instant) -> Result<Vec<bool>, Error> {
        let _forget = self.forget_on_drop(keys.iter());
        self.health
            .watch(Call::Write, deadline, self.store.delete_all(keys))
            .await
    }

    /// Atomic across pods: `decide` is asked again whenever another write came first. Returns the
    /// record that is then there.
    pub async fn change<E: From<Error> + Send>(
        &self,
        key: &Key,
        deadline: Instant,
        mut decide: impl FnMut(Option<&Record>) -> Result<Change, E> + Send,
    ) -> Result<Option<Record>, E> {
        let last_try = timeouts::last_compare_and_set(deadline);
        let lock = self.locks[self.hasher.hash_one(key) as usize % LOCKS].lock();
        let _turn = timeout_at(last_try.into(), lock)
            .await
            .map_err(|_| Error::Contended)?;
        let _forget = self.forget_on_drop(std::iter::once(key));
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(16));
        while Instant::now() < last_try {
            let mut objection = None;
            let mut ask =
                |record: Option<&Record>| decide(record).map_err(|it| objection = Some(it)).ok();
            let attempt = self.store.try_change(key, &mut ask);
            match (
                self.health.watch(Call::Write, deadline, attempt).await?,
                objection,
            ) {
                (_, Some(objection)) => return Err(objection),
                (Attempt::Made(record), _) => {
                    if record.is_some() {
                        self.health.writes.set_up();
                    }
                    return Ok(record);
                }
                (Attempt::Raced | Attempt::Declined, _) => backoff.pause().await,
            }
        }
        Err(Error::Contended.into())
    }

    /// A write that failed or was dropped may still have applied.
    fn forget_on_drop<'a, K: Iterator<Item = &'a Key>>(&'a self, keys: K) -> Forget<'a, K> {
        Forget(self.cache.as_deref(), keys)
    }
}

struct Forget<'a, K: Iterator<Item = &'a Key>>(Option<&'a NearCache>, K);

impl<'a, K: Iterator<Item = &'a Key>> Drop for Forget<'a, K> {
    fn drop(&mut self) {
        if let Some(cache) = self.0 {
            self.1
                .by_ref()
                .for_each(|key| cache.invalidate(key.as_str()));
        }
    }
}
