//! Counts and times one listener's requests. Its series are found by index, with no label looked up.

use std::{sync::OnceLock, time::Instant};

use prometheus_client::metrics::{counter::Counter, family::Family, histogram::Histogram};

use super::{
    auth_state::AuthState,
    labels::{CallerKind, Labels, Operation, Outcome},
};

#[derive(Clone)]
pub(super) struct RequestFamilies {
    pub counts: Family<Labels<4>, Counter>,
    pub durations: Family<Labels<4>, Histogram>,
}

pub struct RequestMetrics {
    listener: &'static str,
    families: RequestFamilies,
    /// By operation, outcome and caller. A histogram is many series, so it waits for its first request.
    series: Vec<OnceLock<(Counter, Histogram)>>,
}

impl RequestMetrics {
    pub(super) fn new(listener: &'static str, families: RequestFamilies) -> Self {
        let mut series = Vec::new();
        for &operation in Operation::ALL {
            for &outcome in Outcome::ALL {
                for &caller in CallerKind::ALL {
                    series.push(OnceLock::new());
                    // A counter that starts at zero shows its first request in a rate.
                    if caller == CallerKind::Unverified || operation.checks_token() {
                        let labels = labels(listener, operation, outcome, caller);
                        families.counts.get_or_create_owned(&labels);
                    }
                }
            }
        }
        Self {
            listener,
            families,
            series,
        }
    }

    pub fn time<'a>(
        &'a self,
        operation: Operation,
        auth_state: &'a AuthState,
        began: Instant,
    ) -> RequestTimer<'a> {
        RequestTimer {
            metrics: self,
            operation,
            outcome: Outcome::Cancelled,
            auth_state,
            began,
        }
    }

    fn series(
        &self,
        operation: Operation,
        outcome: Outcome,
        caller: CallerKind,
    ) -> &(Counter, Histogram) {
        let row = operation as usize * Outcome::ALL.len() + outcome as usize;
        self.series[row * CallerKind::ALL.len() + caller as usize].get_or_init(|| {
            let labels = labels(self.listener, operation, outcome, caller);
            (
                self.families.counts.get_or_create_owned(&labels),
                self.families.durations.get_or_create_owned(&labels),
            )
        })
    }
}

fn labels(
    listener: &'static str,
    operation: Operation,
    outcome: Outcome,
    caller: CallerKind,
) -> Labels<4> {
    [
        ("route", operation.name()),
        ("outcome", outcome.name()),
        ("listener", listener),
        ("caller", caller.name()),
    ]
}

/// Records on drop, so that a request whose client left counts as cancelled.
pub struct RequestTimer<'a> {
    metrics: &'a RequestMetrics,
    operation: Operation,
    outcome: Outcome,
    auth_state: &'a AuthState,
    began: Instant,
}

impl RequestTimer<'_> {
    pub fn finish(mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for RequestTimer<'_> {
    fn drop(&mut self) {
        let caller = match self.auth_state.is_verified() {
            true => CallerKind::Verified,
            false => CallerKind::Unverified,
        };
        let (count, duration) = self.metrics.series(self.operation, self.outcome, caller);
        count.inc();
        duration.observe(self.began.elapsed().as_secs_f64());
    }
}
