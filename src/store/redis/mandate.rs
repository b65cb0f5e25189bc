//! How long the Sentinels' word on the primary holds. A primary that has been replaced is not told
//! for some seconds, so its own word is not enough.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::store::Outage;

pub(super) struct Mandate {
    lasts: Duration,
    state: watch::Sender<State>,
}

struct State {
    until: Instant,
    /// Set while every Sentinel is failing.
    outage: Option<Outage>,
}

impl Mandate {
    pub fn new(lasts: Duration) -> Self {
        let state = watch::Sender::new(State {
            until: Instant::now(),
            outage: None,
        });
        Self { lasts, state }
    }

    /// `asked` is when the question was sent.
    pub fn renew(&self, asked: Instant) {
        self.state.send_modify(|state| {
            state.until = state.until.max(asked + self.lasts);
            state.outage = None;
        });
    }

    pub fn cannot_renew(&self, outage: Outage) {
        self.state.send_modify(|state| state.outage = Some(outage));
    }

    pub fn holds(&self, now: Instant) -> bool {
        now < self.state.borrow().until
    }

    /// Waits for a late answer, unless every Sentinel has failed.
    pub async fn confirm(&self) -> Result<(), Outage> {
        let (now, mut state) = (Instant::now(), self.state.subscribe());
        let settled = state.wait_for(|state| now < state.until || state.outage.is_some());
        match settled.await.as_deref() {
            Ok(State {
                until,
                outage: Some(outage),
            }) if now >= *until => Err(outage.clone()),
            _ => Ok(()),
        }
    }
}
