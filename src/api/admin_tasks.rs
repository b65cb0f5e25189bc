//! Runs one listener's admin requests as tasks, and limits how many run at once.
//!
//! A task keeps running after its client disconnects, so the connection limit does not bound them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, watch},
    task::JoinHandle,
    time::timeout_at,
};
use tokio_util::sync::CancellationToken;

use super::{error::ApiError, memory};
use crate::ops::Span;

const MAX_ONE_USER_REQUESTS: u32 = 256;
const MAX_BATCHES: u32 = 4;
const MAX_LISTS: usize = 4;
/// The limit on requests whose client disconnected before they were authorized and dequeued.
const MAX_ABANDONED: usize = 256;

/// Each kind of request has its own limit, so that slow lists cannot delay a revocation.
#[derive(Clone, Copy)]
pub(super) enum Queue {
    OneUser,
    Batches,
    /// A shutdown does not wait for this queue, so a write must not use it.
    Lists,
}

/// A request's place in its queue, and its part of the queue's memory.
pub(super) struct Permit {
    _place: OwnedSemaphorePermit,
    _memory: SemaphorePermit<'static>,
}

pub(super) struct AdminTasks {
    one_user: Arc<Semaphore>,
    batches: Arc<Semaphore>,
    lists: Arc<Semaphore>,
    abandoned: Semaphore,
    /// Each task holds a receiver, and stops when a value is sent.
    stop: watch::Sender<()>,
}

impl AdminTasks {
    pub fn new() -> Self {
        Self {
            one_user: Arc::new(Semaphore::new(MAX_ONE_USER_REQUESTS as usize)),
            batches: Arc::new(Semaphore::new(MAX_BATCHES as usize)),
            lists: Arc::new(Semaphore::new(MAX_LISTS)),
            abandoned: Semaphore::new(MAX_ABANDONED),
            stop: watch::Sender::new(()),
        }
    }

    /// Runs `work` within the current request's trace. The result is `None` if a shutdown dropped it.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let mut stop = self.stop.subscribe();
        tokio::spawn(Span::in_current(async move {
            tokio::select! {
                biased;
                result = work => Some(result),
                _ = stop.changed() => None,
            }
        }))
    }

    /// Call this only after authorization, so that unauthenticated callers cannot fill a queue.
    pub async fn enqueue(
        &self,
        queue: Queue,
        bytes: u32,
        deadline: Instant,
    ) -> Result<Permit, ApiError> {
        let (places, memory) = match queue {
            Queue::OneUser => (&self.one_user, &memory::ONE_USER_REQUESTS),
            Queue::Batches => (&self.batches, &memory::BATCHES),
            // A list holds one page at a time, so it asks for no bytes.
            Queue::Lists => (&self.lists, &memory::BATCHES),
        };
        let acquire = async {
            Some(Permit {
                _place: places.clone().acquire_owned().await.ok()?,
                _memory: memory.acquire_many(bytes).await.ok()?,
            })
        };
        let permit = timeout_at(deadline.into(), acquire).await;
        permit.ok().flatten().ok_or(ApiError::Overloaded)
    }

    /// Resolves only if the client disconnects while [`MAX_ABANDONED`] others have done the same.
    pub async fn too_many_abandoned(&self, client_gone: &CancellationToken) {
        client_gone.cancelled().await;
        if let Ok(_permit) = self.abandoned.try_acquire() {
            std::future::pending().await
        }
    }

    /// Gives the writes in progress `timeout` to finish. Then it drops every remaining task, which
    /// makes each write its audit line before the process exits.
    pub async fn shut_down(&self, timeout: Duration) {
        let writes_finished = async {
            let _one_user = self.one_user.acquire_many(MAX_ONE_USER_REQUESTS).await;
            let _batches = self.batches.acquire_many(MAX_BATCHES).await;
        };
        let _ = tokio::time::timeout(timeout, writes_finished).await;
        self.stop.send_replace(());
        self.stop.closed().await;
    }
}
