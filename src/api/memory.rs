//! Limits the memory that admin requests and large replies hold.
//!
//! Limits on the number of requests are not enough, because sizes differ by a factor of thousands.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use super::{
    error::ApiError,
    reply::{Body, Reply},
};
use crate::record::MAX_BODY_BYTES;

/// These are in bytes, for all listeners together.
/// Batches have a budget of their own, so that an import cannot delay a revocation.
pub(super) static ONE_USER_REQUESTS: Semaphore = Semaphore::const_new(24 << 20);
pub(super) static BATCHES: Semaphore = Semaphore::const_new(32 << 20);
/// A batch's step that reads records holds this, so only that many are in memory for all batches.
pub(super) static READING_STEP: Mutex<()> = Mutex::const_new(());
pub(super) const MAX_READS_IN_A_STEP: usize = 32;
const REPLY_BUDGET_BYTES: usize = 12 << 20;

/// A body is held as text, as validated attributes, as a store command and in a send buffer.
const COPIES_OF_BODY: usize = 4;
/// A stored record is held as the store's response and as attributes.
const COPIES_OF_RECORD: usize = 2;
/// A body up to this size is not counted, so that a small revocation never waits for memory.
const FREE_BODY_BYTES: usize = 4 << 10;
/// The limit on connections is enough to bound replies up to this size.
const FREE_REPLY_BYTES: usize = 4 << 10;

/// Estimates what a request holds while it waits for the store. A record's size is unknown until it
/// has been read, so it counts as the largest.
pub(super) fn estimate(body_bytes: usize, reads_record: bool) -> u32 {
    let body_bytes = if body_bytes > FREE_BODY_BYTES {
        body_bytes
    } else {
        0
    };
    let record_bytes = if reads_record { MAX_BODY_BYTES } else { 0 };
    (COPIES_OF_BODY * body_bytes + COPIES_OF_RECORD * record_bytes) as u32
}

/// Each listener has its own, so that callers from outside the pod cannot spend OPA's.
pub(super) struct ReplyBudget(Arc<Semaphore>);

impl ReplyBudget {
    pub fn new() -> Self {
        Self(Semaphore::new(REPLY_BUDGET_BYTES).into())
    }

    /// Counts a large reply against the budget until it has been sent. It is refused if the budget
    /// is spent, because an answer that waited could be out of date.
    pub fn reserve(&self, reply: &mut Reply) -> Result<(), ApiError> {
        if let Body::Whole(Some(bytes)) = reply.body_mut()
            && bytes.len() > FREE_REPLY_BYTES
        {
            let permit = self.0.clone().try_acquire_many_owned(bytes.len() as u32);
            *bytes = Bytes::from_owner(Reserved {
                _permit: permit.map_err(|_| ApiError::TooManyUnreadReplies)?,
                bytes: std::mem::take(bytes),
            });
        }
        Ok(())
    }
}

struct Reserved {
    bytes: Bytes,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
