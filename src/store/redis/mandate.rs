//! A lease on the Sentinels' word on the primary. One that has been replaced is not told for some
//! seconds, so its own word is not enough.

use std::time::Instant;

use tokio::sync::watch;

use crate::store::{error::Outage, lease::Lease};

pub(super) struct Mandate {
    lease: Lease,
    /// Set while every Sentinel is failing.
    outage: watch::Sender<Option<Outage>>,
}

impl Mandate {
    pub fn new() -> Self {
        Self {
            lease: Lease::new(),
            outage: watch::Sender::new(None),
        }
    }

    pub fn renew(&self, until: Instant) {
        self.lease.renew(until);
        self.outage.send_replace(None);
    }

    pub fn cannot_renew(&self, outage: Outage) {
        self.outage.send_replace(Some(outage));
    }

    pub fn holds(&self, now: Instant) -> bool {
        self.lease.holds(now)
    }

    /// Waits for a late answer, unless every Sentinel has failed.
    pub async fn confirm(&self) -> Result<(), Outage> {
        let (now, mut outage) = (Instant::now(), self.outage.subscribe());
        let settled = outage.wait_for(|outage| self.holds(now) || outage.is_some());
        match settled.await.as_deref() {
            Ok(Some(outage)) if !self.holds(now) => Err(outage.clone()),
            _ => Ok(()),
        }
    }
}
