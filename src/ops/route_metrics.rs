//! Counts and times the requests to one route on one listener.

use std::{sync::OnceLock, time::Instant};

use prometheus_client::metrics::{counter::Counter, family::Family, histogram::Histogram};

use super::{
    auth_state::AuthState,
    labels::{CallerKind, Labels, Outcome},
};

#[derive(Clone)]
pub(super) struct RequestFamilies {
    pub counts: Family<Labels<4>, Counter>,
    pub durations: Family<Labels<4>, Histogram>,
}

pub struct RouteMetrics {
    pub label: &'static str,
    listener: &'static str,
    families: RequestFamilies,
    /// This is indexed by outcome and caller, so that a request does not have to hash its labels.
    /// A histogram adds many series, so it is created only when it is first needed.
    series: [[OnceLock<(Counter, Histogram)>; CallerKind::ALL.len()]; Outcome::ALL.len()],
}

impl RouteMetrics {
    /// The counters for `callers` start at zero, so that Prometheus's `rate` sees their first request.
    pub(super) fn new(
        listener: &'static str,
        label: &'static str,
        callers: &[CallerKind],
        families: RequestFamilies,
    ) -> Self {
        let metrics = Self {
            label,
            listener,
            families,
            series: Default::default(),
        };
        for &outcome in Outcome::ALL {
            for &caller in callers {
                metrics
                    .families
                    .counts
                    .get_or_create_owned(&metrics.labels(outcome, caller));
            }
        }
        metrics
    }

    pub fn start_timer<'a>(
        &'a self,
        auth_state: &'a AuthState,
        started: Instant,
    ) -> RequestTimer<'a> {
        RequestTimer {
            metrics: self,
            outcome: Outcome::Cancelled,
            auth_state,
            started,
        }
    }

    fn series(&self, outcome: Outcome, caller: CallerKind) -> &(Counter, Histogram) {
        self.series[outcome as usize][caller as usize].get_or_init(|| {
            let labels = self.labels(outcome, caller);
            (
                self.families.counts.get_or_create_owned(&labels),
                self.families.durations.get_or_create_owned(&labels),
            )
        })
    }

    fn labels(&self, outcome: Outcome, caller: CallerKind) -> Labels<4> {
        [
            ("route", self.label),
            ("outcome", outcome.name()),
            ("listener", self.listener),
            ("caller", caller.name()),
        ]
    }
}

/// Records the request when it is dropped, so that one whose client disconnected counts as cancelled.
pub struct RequestTimer<'a> {
    metrics: &'a RouteMetrics,
    outcome: Outcome,
    auth_state: &'a AuthState,
    started: Instant,
}

impl RequestTimer<'_> {
    pub fn finish(mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for RequestTimer<'_> {
    fn drop(&mut self) {
        let caller = if self.auth_state.is_verified() {
            CallerKind::Verified
        } else {
            CallerKind::Unverified
        };
        let (count, duration) = self.metrics.series(self.outcome, caller);
        count.inc();
        duration.observe(self.started.elapsed().as_secs_f64());
    }
}
