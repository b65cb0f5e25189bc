use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Lets a few log lines of one kind through in each period, so that a flood cannot fill the log.
pub struct Ration {
    lines: u32,
    period: Duration,
    /// When this period began, and the lines taken in it.
    spent: Mutex<(Instant, u32)>,
}

impl Ration {
    pub fn new(lines: u32, period: Duration) -> Self {
        Self {
            lines,
            period,
            spent: Mutex::new((Instant::now(), 0)),
        }
    }

    pub fn take(&self) -> bool {
        let (began, taken) = &mut *self.spent.lock();
        if began.elapsed() >= self.period {
            (*began, *taken) = (Instant::now(), 0);
        }
        *taken = taken.saturating_add(1);
        *taken <= self.lines
    }
}
