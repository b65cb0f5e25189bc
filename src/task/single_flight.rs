//! Concurrent callers who want the same thing share one call for it.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::demand::{Demand, Interest};

#[derive(Clone, Debug, thiserror::Error)]
#[error("too many calls are already waiting")]
pub struct Overloaded;

pub struct SingleFlight<K, V> {
    open: Arc<Mutex<HashMap<K, Flight<V>>>>,
    room: Arc<Semaphore>,
    max_in_flight: usize,
    joinable_for: Duration,
}

struct Flight<V> {
    began: Instant,
    demand: Demand,
    result: watch::Receiver<Option<V>>,
}

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A call that is older than `joinable_for` takes no more callers, and a new one replaces it.
    pub fn new(joinable_for: Duration, max_in_flight: usize) -> Self {
        Self {
            open: Arc::default(),
            room: Arc::new(Semaphore::new(max_in_flight)),
            max_in_flight,
            joinable_for,
        }
    }

    /// Joins the open call for `key`, or else starts `call`, which runs on even if its callers leave.
    ///
    /// `keep` gets the result unless the call was forgotten or replaced. It runs under the lock
    /// that forgetting takes, so what it stores is there before [`Self::forget`] returns, or never.
    pub async fn share(
        &self,
        key: &K,
        call: impl Future<Output = V> + Send + 'static,
        keep: impl FnOnce(K, &V) + Send + 'static,
    ) -> Result<V, Overloaded> {
        self.share_until(key, Instant::now(), |_| call, keep).await
    }

    /// As [`Self::share`], for a call that heeds whether its callers still wait, and for how long.
    /// Ending the wait at `deadline` is up to the caller.
    pub async fn share_until<F: Future<Output = V> + Send + 'static>(
        &self,
        key: &K,
        deadline: Instant,
        call: impl FnOnce(Demand) -> F,
        keep: impl FnOnce(K, &V) + Send + 'static,
    ) -> Result<V, Overloaded> {
        let (mut result, _interest) = self.join_or_start(key, deadline, call, keep)?;
        let value = result.wait_for(Option::is_some).await;
        value.ok().and_then(|value| value.clone()).ok_or(Overloaded)
    }

    fn join_or_start<F: Future<Output = V> + Send + 'static>(
        &self,
        key: &K,
        deadline: Instant,
        call: impl FnOnce(Demand) -> F,
        keep: impl FnOnce(K, &V) + Send + 'static,
    ) -> Result<(watch::Receiver<Option<V>>, Interest), Overloaded> {
        let mut open = self.open.lock();
        let now = Instant::now();
        if let Some(flight) = open.get(key).filter(|f| now - f.began < self.joinable_for) {
            return Ok((flight.result.clone(), flight.demand.join(deadline.into())));
        }
        let permit = self
            .room
            .clone()
            .try_acquire_owned()
            .map_err(|_| Overloaded)?;
        let (publish, result) = watch::channel(None);
        let (demand, interest) = Demand::until(deadline.into());
        open.insert(
            key.clone(),
            Flight {
                began: now,
                demand: demand.clone(),
                result: result.clone(),
            },
        );
        drop(open);

        let (open, key, mine) = (self.open.clone(), key.clone(), result.clone());
        let call = call(demand);
        tokio::spawn(async move {
            let value = call.await;
            let mut open = open.lock();
            if open
                .get(&key)
                .is_some_and(|flight| flight.result.same_channel(&mine))
            {
                open.remove(&key);
                keep(key, &value);
            }
            drop((permit, open));
            publish.send_replace(Some(value));
        });
        Ok((result, interest))
    }

    pub fn in_flight(&self) -> usize {
        self.max_in_flight - self.room.available_permits()
    }

    pub fn is_open(&self, key: &K) -> bool {
        self.open.lock().contains_key(key)
    }

    /// Those who have joined still get the result, but no one else does, and it is not kept.
    pub fn forget<Q: Eq + Hash + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.open.lock().remove(key);
    }

    pub fn forget_all(&self) {
        self.open.lock().clear();
    }
}
