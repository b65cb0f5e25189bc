//! Limits the memory that admin requests and large replies hold, across all listeners.
//!
//! Limits on the number of requests are not enough, because sizes differ by a factor of thousands.

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    error::ApiError,
    reply::{Body, Reply},
};
use crate::record::MAX_BODY_BYTES;

/// Batches have a budget of their own, so that an import cannot delay a revocation.
pub(super) static ONE_USER_REQUESTS: Semaphore = Semaphore::const_new(24 << 20);
pub(super) static BATCHES: Semaphore = Semaphore::const_new(32 << 20);
static REPLIES: Semaphore = Semaphore::const_new(16 << 20);

/// A body is held as text, as validated attributes, as a store command and in a send buffer.
const COPIES_OF_BODY: usize = 4;
/// A stored record is held as the store's response and as attributes.
const COPIES_OF_RECORD: usize = 2;
/// The limit on connections is enough to bound replies up to this size.
const FREE_REPLY_BYTES: usize = 4 << 10;

/// Estimates what a request holds while it waits for the store. A record's size is unknown until it
/// has been read, so it counts as the largest.
pub(super) fn estimate(body_bytes: usize, reads_record: bool) -> u32 {
    let record_bytes = if reads_record { MAX_BODY_BYTES } else { 0 };
    (COPIES_OF_BODY * body_bytes + COPIES_OF_RECORD * record_bytes) as u32
}

/// Counts a large reply against the budget until it has been sent. It is refused if the budget is
/// spent, because an answer that waited could be out of date.
pub(super) fn reserve_for(reply: &mut Reply) -> Result<(), ApiError> {
    if let Body::Whole(Some(bytes)) = reply.body_mut()
        && bytes.len() > FREE_REPLY_BYTES
    {
        let permit = REPLIES.try_acquire_many(bytes.len() as u32);
        *bytes = Bytes::from_owner(Reserved {
            _permit: permit.map_err(|_| ApiError::TooManyUnreadReplies)?,
            bytes: std::mem::take(bytes),
        });
    }
    Ok(())
}

struct Reserved {
    bytes: Bytes,
    _permit: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
