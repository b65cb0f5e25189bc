//! Limits how often something happens, such as a log line that every request of a flood would cause.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Allows `limit` events in a fixed window, which starts with its first event.
pub struct RateLimiter {
    limit: u32,
    period: Duration,
    /// When the current window started, and how many events it has had.
    window: Mutex<(Instant, u32)>,
}

impl RateLimiter {
    pub fn new(limit: u32, period: Duration) -> Self {
        Self {
            limit,
            period,
            window: Mutex::new((Instant::now(), 0)),
        }
    }

    /// Counts an event, and returns whether it is within the limit.
    pub fn try_acquire(&self) -> bool {
        let (started, count) = &mut *self.window.lock();
        if *count == 0 || started.elapsed() >= self.period {
            *started = Instant::now();
            *count = 0;
        }
        *count = count.saturating_add(1);
        *count <= self.limit
    }
}
