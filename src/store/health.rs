//! Tells `/status` how calls to the store go, and notices the end of an outage with no request.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{timeout, timeout_at};

use super::{
    backend::{Store, TIME_TO_LOG_IN},
    error::{Cause, Error, Outage},
};
use crate::{
    ops::{Dependency, Metrics, Span},
    record::Key,
    task::Backoff,
};

#[derive(Clone)]
pub(super) struct Health {
    pub reads: Arc<Dependency>,
    /// Apart, since a full store that refuses every write still answers reads.
    pub writes: Arc<Dependency>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Call {
    Read,
    /// The store may refuse these while it is read.
    Write,
    List,
}

impl Health {
    pub fn new(url: &impl std::fmt::Display, metrics: &Metrics) -> Self {
        Self {
            reads: metrics.dependency("store", url),
            writes: metrics.dependency("store_writes", url),
        }
    }

    /// Holds a call to its deadline, and records how it went.
    pub async fn watch<T, E: Into<Error>>(
        &self,
        kind: Call,
        deadline: Instant,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Error> {
        let span = Span::for_dependency("store");
        let result = match timeout_at(deadline.into(), call).await {
            Ok(result) => result.map_err(Into::into),
            Err(_) => Err(Outage::late().into()),
        };
        span.end(result.is_ok());
        match &result {
            Ok(_) | Err(Error::Unreadable(_) | Error::Contended) => self.reads.call_succeeded(),
            Err(Error::Unavailable(outage)) => match outage.cause {
                Cause::MissingRight(_) | Cause::ListCut => {}
                _ if kind == Call::List && outage.may_spare_reads() => {}
                _ if kind == Call::Write && outage.may_spare_reads() => {
                    self.writes.call_failed(outage)
                }
                _ => self.reads.call_failed(outage),
            },
        }
        result
    }
}

/// Tries the store at start-up, which also gets credentials and a connection before the first
/// decision needs them, and then only while it is down: an idle pod must notice the end too.
pub(super) async fn keep_probing(
    store: Arc<dyn Store>,
    key: Key,
    health: Arc<Dependency>,
    call_timeout: Duration,
) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
    let mut is_first = true;
    loop {
        // Later than a store's own timeouts, whose errors say more.
        let probe = timeout(TIME_TO_LOG_IN + call_timeout, store.probe(&key)).await;
        match probe.unwrap_or_else(|_| Err(Outage::late().into())) {
            // A probe can outlast the outage that it fell into, and must not start another.
            Err(Error::Unavailable(outage)) if is_first || health.is_down() => {
                health.set_down(&outage);
            }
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
