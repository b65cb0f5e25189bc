use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Lets a few of something through in each period, such as the log lines that a flood would cause.
pub struct RateLimiter {
    count: u32,
    period: Duration,
    /// When this period began, and how many were taken in it.
    spent: Mutex<(Instant, u32)>,
}

impl RateLimiter {
    pub fn new(count: u32, period: Duration) -> Self {
        Self {
            count,
            period,
            spent: Mutex::new((Instant::now(), 0)),
        }
    }

    pub fn try_acquire(&self) -> bool {
        let (began, taken) = &mut *self.spent.lock();
        if *taken == 0 || began.elapsed() >= self.period {
            (*began, *taken) = (Instant::now(), 0);
        }
        *taken = taken.saturating_add(1);
        *taken <= self.count
    }
}
