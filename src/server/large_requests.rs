//! Limits how many of a listener's connections may have carried a large request.
//!
//! A connection's buffer grows with its request, to eight times its first size, and stays so.
//! That is too much for each of the local listener's connections, and a caller needs no token to
//! send a large head.

use std::io;

use prometheus_client::metrics::counter::Counter;
use tokio::sync::{Semaphore, SemaphorePermit};

/// This is the first size of hyper's read buffer.
const SMALL_REQUEST_BYTES: usize = 8 * 1024;
/// This is also the service listener's limit on connections.
const MAX_LARGE_REQUESTS: usize = 512;

pub(super) struct LargeRequests {
    permits: Semaphore,
    shed: Counter,
}

/// The size of one connection's current request.
#[derive(Default)]
pub(super) struct RequestSize<'a> {
    bytes: usize,
    /// This is kept until the connection closes.
    permit: Option<SemaphorePermit<'a>>,
}

impl RequestSize<'_> {
    pub fn start_next(&mut self) {
        self.bytes = 0;
    }
}

impl LargeRequests {
    pub fn new(shed: Counter) -> Self {
        let permits = Semaphore::new(MAX_LARGE_REQUESTS);
        Self { permits, shed }
    }

    /// Connections should then close after each response, or idle ones could take every permit.
    pub fn is_half_used(&self) -> bool {
        self.permits.available_permits() < MAX_LARGE_REQUESTS / 2
    }

    /// Adds `bytes` to a request's size. An error means that its connection must be closed.
    pub fn add<'a>(&'a self, size: &mut RequestSize<'a>, bytes: usize) -> io::Result<()> {
        size.bytes = size.bytes.saturating_add(bytes);
        if size.bytes > SMALL_REQUEST_BYTES && size.permit.is_none() {
            size.permit = Some(self.permits.try_acquire().map_err(|_| {
                self.shed.inc();
                io::ErrorKind::OutOfMemory
            })?);
        }
        Ok(())
    }
}
