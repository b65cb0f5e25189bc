//! Lets concurrent callers who want the same key share one call for it.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time,
};

#[derive(Clone, Debug, thiserror::Error)]
#[error("too many calls are already in progress")]
pub struct Overloaded;

pub struct SingleFlight<K, V> {
    joinable: Arc<Mutex<HashMap<K, SharedCall<V>>>>,
    /// Each call holds a permit until it ends, even after it was forgotten or replaced.
    permits: Arc<Semaphore>,
    max_in_flight: usize,
    joinable_for: Duration,
}

struct SharedCall<V> {
    began: Instant,
    callers: Callers,
    result: watch::Receiver<Option<V>>,
}

/// Tracks whether any caller still waits for a call's result, and when the last one joined.
#[derive(Clone)]
pub struct Callers(watch::Sender<time::Instant>);

/// A caller counts as waiting until this is dropped.
type CallerGuard = watch::Receiver<time::Instant>;

impl Callers {
    pub(super) fn new() -> Self {
        Self(watch::Sender::new(time::Instant::now()))
    }

    pub(super) fn join(&self) -> CallerGuard {
        self.0.send_replace(time::Instant::now());
        self.0.subscribe()
    }

    pub(super) fn last_joined(&self) -> time::Instant {
        *self.0.borrow()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_closed()
    }

    pub(super) async fn wait_until_empty(&self) {
        self.0.closed().await;
    }
}

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A call that is older than `joinable_for` takes no more callers, and a new one replaces it.
    pub fn new(joinable_for: Duration, max_in_flight: usize) -> Self {
        Self {
            joinable: Arc::default(),
            permits: Arc::new(Semaphore::new(max_in_flight)),
            max_in_flight,
            joinable_for,
        }
    }

    /// Joins the call in progress for `key`, or else spawns `call`, which continues even if all its
    /// callers leave.
    ///
    /// `store` gets the result, unless the call was forgotten or replaced. It runs under the lock
    /// that [`Self::forget`] takes, so it never stores anything after `forget` has returned.
    pub async fn share(
        &self,
        key: &K,
        call: impl Future<Output = V> + Send + 'static,
        store: impl FnOnce(K, &V) + Send + 'static,
    ) -> Result<V, Overloaded> {
        self.share_with_callers(key, |_| call, store).await
    }

    /// Works like [`Self::share`], for a call that needs to know whether its callers still wait.
    pub async fn share_with_callers<F: Future<Output = V> + Send + 'static>(
        &self,
        key: &K,
        call: impl FnOnce(Callers) -> F,
        store: impl FnOnce(K, &V) + Send + 'static,
    ) -> Result<V, Overloaded> {
        let (mut result, _waiting) = self.join_or_start(key, call, store)?;
        let value = result.wait_for(Option::is_some).await;
        value.ok().and_then(|value| value.clone()).ok_or(Overloaded)
    }

    fn join_or_start<F: Future<Output = V> + Send + 'static>(
        &self,
        key: &K,
        call: impl FnOnce(Callers) -> F,
        store: impl FnOnce(K, &V) + Send + 'static,
    ) -> Result<(watch::Receiver<Option<V>>, CallerGuard), Overloaded> {
        let mut joinable = self.joinable.lock();
        if let Some(shared) = joinable.get(key)
            && shared.began.elapsed() < self.joinable_for
        {
            return Ok((shared.result.clone(), shared.callers.join()));
        }
        let permit = self.permits.clone().try_acquire_owned();
        let permit = permit.map_err(|_| Overloaded)?;
        let (publish, result) = watch::channel(None);
        let callers = Callers::new();
        let waiting = callers.join();
        let shared = SharedCall {
            began: Instant::now(),
            callers: callers.clone(),
            result: result.clone(),
        };
        joinable.insert(key.clone(), shared);
        drop(joinable);

        let joinable = self.joinable.clone();
        let key = key.clone();
        let call = call(callers);
        tokio::spawn(async move {
            let value = call.await;
            let mut joinable = joinable.lock();
            if let Some(current) = joinable.get(&key)
                && current.result.same_channel(&publish.subscribe())
            {
                joinable.remove(&key);
                store(key, &value);
            }
            drop((permit, joinable));
            publish.send_replace(Some(value));
        });
        Ok((result, waiting))
    }

    pub fn in_flight(&self) -> usize {
        self.max_in_flight - self.permits.available_permits()
    }

    pub fn has_call_for(&self, key: &K) -> bool {
        self.joinable.lock().contains_key(key)
    }

    /// Closes the call for `key` to new callers, and keeps its result from being stored. The
    /// callers who have already joined still get the result.
    pub fn forget<Q: Eq + Hash + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.joinable.lock().remove(key);
    }

    pub fn forget_all(&self) {
        self.joinable.lock().clear();
    }
}
