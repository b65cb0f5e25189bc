use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

use super::safeguard::Safeguard;

/// How long silence from one tracking connection may be taken to mean that nothing has changed.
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

    pub fn renew(&self, until: Instant) {
        self.ends.store(self.offset(until), Ordering::Release);
    }

    pub fn revoke(&self) {
        self.ends.store(0, Ordering::Release);
    }

    pub fn holds(&self, now: Instant) -> bool {
        self.offset(now) < self.ends.load(Ordering::Acquire) || !Safeguard::Lease.is_on()
    }

    fn offset(&self, instant: Instant) -> u64 {
        instant.saturating_duration_since(self.began).as_nanos() as u64
    }
}
