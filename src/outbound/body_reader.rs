//! Reads response bodies into memory, and limits how much memory they hold together.
//!
//! A small body never waits. A larger one reserves bytes from a shared budget as they arrive. If
//! half-read bodies used up that budget they would deadlock, so a body that finds it exhausted takes
//! one of a few overflow slots instead, and may then grow to its own size limit. A body that
//! stalls in an overflow slot fails if another is waiting.

use std::{sync::Arc, time::Duration};

use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout_at},
};

use super::failure::{Unreachable, describe_error};

/// This much of each body needs no reservation.
const UNRESERVED_BYTES: usize = 128 * 1024;
const SHARED_BYTES: usize = 8 << 20;
const OVERFLOW_SLOTS: usize = 2;
/// A body has stalled if it grows by less than this within the stall timeout.
const MIN_PROGRESS_BYTES: usize = 16 * 1024;

pub(super) struct BodyReader {
    shared_bytes: Semaphore,
    overflow_slots: Semaphore,
    /// Each read that waits for memory holds a clone, so a count above 1 means that one waits.
    waiters: Arc<()>,
    stall_timeout: Duration,
}

/// A whole response body. It counts against the memory limit until it is dropped.
pub struct BufferedBody<'a> {
    pub bytes: Vec<u8>,
    reservation: Reservation<'a>,
}

enum Reservation<'a> {
    None,
    Shared(SemaphorePermit<'a>),
    Overflow { _slot: SemaphorePermit<'a> },
}

impl BodyReader {
    pub fn new(stall_timeout: Duration) -> Self {
        Self {
            shared_bytes: Semaphore::new(SHARED_BYTES),
            overflow_slots: Semaphore::new(OVERFLOW_SLOTS),
            waiters: Arc::new(()),
            stall_timeout,
        }
    }

    pub async fn read(
        &self,
        mut body: Incoming,
        max_bytes: usize,
    ) -> Result<BufferedBody<'_>, Unreachable> {
        let mut bytes = Vec::new();
        let mut reservation = Reservation::None;
        let mut stall_deadline = Instant::now() + self.stall_timeout;
        let mut size_at_last_progress = 0;
        loop {
            let data = match timeout_at(stall_deadline, body.frame()).await {
                Ok(None) => return Ok(BufferedBody { bytes, reservation }),
                Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
                Ok(Some(Err(error))) => return Err(Unreachable(describe_error(&error))),
                Err(_) if self.is_blocking_others(&reservation) => {
                    let cause = "a large response stalled while others needed its memory";
                    return Err(Unreachable(cause.into()));
                }
                Err(_) => {
                    stall_deadline = Instant::now() + self.stall_timeout;
                    continue;
                }
            };
            let size = bytes.len() + data.len();
            if size > max_bytes {
                let cause = format!("the response is over the limit of {max_bytes} bytes");
                return Err(Unreachable(cause));
            }
            self.reserve(&mut reservation, size).await;
            bytes.extend_from_slice(&data);
            if size >= size_at_last_progress + MIN_PROGRESS_BYTES {
                size_at_last_progress = size;
                stall_deadline = Instant::now() + self.stall_timeout;
            }
        }
    }

    /// Waits until `reservation` covers a body of `size` bytes.
    async fn reserve<'a>(&'a self, reservation: &mut Reservation<'a>, size: usize) {
        let covered = match reservation {
            Reservation::None => UNRESERVED_BYTES,
            Reservation::Shared(held) => UNRESERVED_BYTES + held.num_permits(),
            Reservation::Overflow { .. } => return,
        };
        if size <= covered {
            return;
        }
        let missing = u32::try_from(size - covered).unwrap_or(u32::MAX);
        let _waiting = self.waiters.clone();
        tokio::select! {
            biased;
            Ok(bytes) = self.shared_bytes.acquire_many(missing) => match reservation {
                Reservation::Shared(held) => held.merge(bytes),
                _ => *reservation = Reservation::Shared(bytes),
            },
            Ok(slot) = self.overflow_slots.acquire() => {
                *reservation = Reservation::Overflow { _slot: slot };
            }
        }
    }

    fn is_blocking_others(&self, reservation: &Reservation<'_>) -> bool {
        matches!(reservation, Reservation::Overflow { .. }) && Arc::strong_count(&self.waiters) > 1
    }
}

impl BufferedBody<'_> {
    /// Calls `parse` with the body, without any byte order mark. A large body is parsed on another
    /// thread, so that it delays no other request.
    pub async fn parse<T: Send + 'static>(
        self,
        parse: impl FnOnce(&[u8]) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let Self { bytes, reservation } = self;
        let parse = move || parse(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes));
        match &reservation {
            Reservation::None => parse(),
            _ => tokio::task::spawn_blocking(parse).await.ok()?,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_two_bodies_grow_beyond_the_shared_budget() {
        let reader = BodyReader::new(Duration::ZERO);
        let mut reservations = [(); 4].map(|()| Reservation::None);
        let [filling, first, second, third] = &mut reservations;
        reader
            .reserve(filling, UNRESERVED_BYTES + SHARED_BYTES)
            .await;
        reader.reserve(first, 16 << 20).await;
        reader.reserve(second, UNRESERVED_BYTES + 1).await;
        reader.reserve(third, UNRESERVED_BYTES).await;
        assert!(!reader.is_blocking_others(first));

        let mut waiting = Box::pin(reader.reserve(third, UNRESERVED_BYTES + 1));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(reader.is_blocking_others(first) && !reader.is_blocking_others(filling));
        *filling = Reservation::None;
        waiting.await;
        assert!(!reader.is_blocking_others(first));
    }
}
