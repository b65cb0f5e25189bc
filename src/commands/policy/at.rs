//! The flag `--at`, with which `explain` and `preview` evaluate a future time.

use std::time::{Duration, SystemTime};

use anyhow::ensure;

use crate::{record::Timestamp, time_text::Time};

#[derive(clap::Args)]
pub struct At {
    /// Evaluate a future time, with the overrides that are active then: 36h, the start of a date in UTC, or an RFC 3339 time
    #[arg(long, value_name = "TIME")]
    at: Option<Time>,
}

/// The time that is evaluated.
pub struct Moment {
    now: SystemTime,
    /// This is `None` without `--at`.
    pub future: Option<Timestamp>,
}

impl At {
    pub fn moment(&self) -> anyhow::Result<Moment> {
        let now = SystemTime::now();
        let future = self.at.map(|at| at.start(now));
        let time = future.unwrap_or(now.into());
        ensure!(
            time >= now.into(),
            "--at is {time}, which has passed, and the store keeps no old values; use `users history USER --at TIME`"
        );
        Ok(Moment { now, future })
    }
}

impl Moment {
    pub fn time(&self) -> SystemTime {
        self.future.map_or_else(|| self.now, Timestamp::time)
    }

    /// Whether a record with this many seconds left expires before the future time.
    pub fn is_after_expiry(&self, ttl: u64) -> bool {
        let ahead = self.time().duration_since(self.now);
        ahead.is_ok_and(|ahead| ahead > Duration::from_secs(ttl))
    }
}
