use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

/// How long a server's last word may be relied on: that nothing has changed, or who is primary.
pub(super) struct Lease {
    began: Instant,
    /// Nanoseconds after `began`.
    ends: AtomicU64,
}

impl Lease {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            ends: AtomicU64::new(0),
        }
    }

    /// An answer that was overtaken by a later one shortens nothing.
    pub fn renew(&self, until: Instant) {
        self.ends.fetch_max(self.offset(until), Ordering::Release);
    }

    pub fn revoke(&self) {
        self.ends.store(0, Ordering::Release);
    }

    pub fn holds(&self, now: Instant) -> bool {
        self.offset(now) < self.ends.load(Ordering::Acquire)
    }

    fn offset(&self, instant: Instant) -> u64 {
        instant.saturating_duration_since(self.began).as_nanos() as u64
    }
}
