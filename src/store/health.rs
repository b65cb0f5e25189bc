//! Tracks whether the store is up, for `/status` and the metrics.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{timeout, timeout_at};

use super::{
    backend::{Backend, LOGIN_TIMEOUT},
    error::{Cause, Error, Outage},
};
use crate::{
    ops::{Dependency, Metrics, Span},
    record::Key,
    task::Backoff,
    timeouts,
};

/// Reads and writes are reported separately, because a full store still serves reads.
#[derive(Clone)]
pub(super) struct Health {
    pub reads: Arc<Dependency>,
    pub writes: Arc<Dependency>,
    /// The value of `SIDECAR_TIMEOUT`.
    timeout: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum CallKind {
    Read,
    Write,
    List,
}

impl Health {
    pub fn new(url: &impl std::fmt::Display, timeout: Duration, metrics: &Metrics) -> Self {
        Self {
            reads: metrics.dependency("store", url),
            writes: metrics.dependency("store_writes", url),
            timeout,
        }
    }

    /// Runs a call to the store until `deadline`, and records its outcome.
    pub async fn observe<T, E: Into<Error>>(
        &self,
        kind: CallKind,
        deadline: Instant,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Error> {
        // A timeout polls its future once even after the deadline, which could send a write.
        if Instant::now() >= deadline {
            return Err(Error::OutOfTime);
        }
        let has_fair_share = timeouts::has_fair_share(deadline, self.timeout);
        let call = timeouts::STORE_DEADLINE.scope(has_fair_share.then_some(deadline), call);
        let span = Span::for_dependency("store");
        let result = match timeout_at(deadline.into(), call).await {
            Ok(result) => result.map_err(Into::into),
            Err(_) if has_fair_share => Err(Outage::timed_out().into()),
            Err(_) => Err(Error::OutOfTime),
        };
        span.end(result.is_ok());
        match &result {
            Ok(_) | Err(Error::Unreadable(_) | Error::Contended) => self.reads.call_succeeded(),
            Err(Error::Unavailable(outage)) => self.record_outage(kind, outage),
            Err(Error::OutOfTime | Error::Overloaded | Error::UnreadableOverrides(_)) => {}
        }
        result
    }

    fn record_outage(&self, kind: CallKind, outage: &Outage) {
        if matches!(
            outage.cause,
            Cause::MissingPermission(_) | Cause::ListIncomplete | Cause::Interrupted
        ) {
            return;
        }
        if kind == CallKind::Read || !outage.reads_may_still_work() {
            self.reads.call_failed(outage);
        } else if kind == CallKind::Write {
            self.writes.call_failed(outage);
        }
    }
}

/// Probes the store at start-up, so that the first lookup finds credentials and a connection ready.
/// After that it probes only while the store is down, so that an idle pod notices the recovery.
pub(super) async fn probe_while_down(
    backend: Arc<dyn Backend>,
    key: Key,
    health: Arc<Dependency>,
    call_timeout: Duration,
) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
    let mut is_first = true;
    loop {
        // The backend's own timeouts are shorter than this one, and give better error messages.
        let probe = timeout(LOGIN_TIMEOUT + call_timeout, backend.probe(&key)).await;
        match probe.unwrap_or_else(|_| Err(Outage::timed_out().into())) {
            Err(Error::Unavailable(outage)) if is_first || health.is_down() => {
                health.set_down(&outage);
            }
            // The store has recovered since this probe was sent, so the failure is out of date.
            Err(Error::Unavailable(_)) => {}
            Ok(()) | Err(_) => health.set_up(),
        }
        is_first = false;
        backoff.pause().await;
        while !health.is_down() {
            backoff.reset();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
