//! Tools for asynchronous work: runtimes, task handles, shared and limited calls, and retries.

mod backoff;
mod client;
mod concurrency_limiter;
mod refresh;
mod single_flight;

use std::{io, task::Poll};

pub use backoff::Backoff;
pub use client::{Client, Disconnected, stop_if_disconnected};
pub use concurrency_limiter::ConcurrencyLimiter;
pub use refresh::{RefreshCounts, Refresher, Validity};
pub use single_flight::{Callers, Overloaded, SingleFlight};
use tokio::runtime::{Builder, Runtime};

/// Blocking threads only resolve host names and parse large responses, so a few are enough.
const MAX_BLOCKING_THREADS: usize = 16;

/// Builds a tokio runtime. With one thread, it runs on the calling thread and has no work stealing.
pub fn new_runtime(threads: usize) -> io::Result<Runtime> {
    let mut builder = match threads {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder
        .worker_threads(threads)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .enable_all()
        .build()
}

/// A task that is aborted when its handle is dropped.
pub struct AbortOnDrop<T = ()>(pub tokio::task::JoinHandle<T>);

impl<T: Send + 'static> AbortOnDrop<T> {
    pub fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Lets the tasks that are ready run first. Unlike `tokio::task::yield_now`, it does not poll for
/// I/O, so it costs no system call when no other task is ready.
pub fn yield_to_ready_tasks() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    std::future::poll_fn(move |cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Runs every future to its end, then returns all the results or the first error.
///
/// `try_join_all` would drop the other futures at the first error. A dropped store write may still
/// be applied, and it closes a connection that other requests are using.
pub async fn finish_all<T, E>(
    work: impl IntoIterator<Item = impl Future<Output = Result<T, E>>>,
) -> Result<Vec<T>, E> {
    let results = futures_util::future::join_all(work).await;
    results.into_iter().collect()
}
