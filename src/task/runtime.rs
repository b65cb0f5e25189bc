//! What tokio's runtime and tasks lack.

use std::{io, task::Poll};

use tokio::runtime::{Builder, Runtime};

/// For name lookups and large parses.
const MAX_BLOCKING_THREADS: usize = 16;

/// With one thread it is the caller's own, and steals no work.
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

/// A task that ends when its handle is dropped.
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
/// I/O, so a lone task pays no system call.
pub fn yield_to_ready_tasks() -> impl Future<Output = ()> {
    let mut has_waited = false;
    std::future::poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Unlike `try_join_all`, it drops no work when other work fails. A write that is dropped may yet
/// apply, and closes its connection under other callers.
pub async fn finish_all<T, E>(
    work: impl IntoIterator<Item = impl Future<Output = Result<T, E>>>,
) -> Result<Vec<T>, E> {
    futures_util::future::join_all(work)
        .await
        .into_iter()
        .collect()
}
