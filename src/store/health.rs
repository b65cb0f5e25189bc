//! Tells `/status` how calls to the store go, and notices the end of an outage with no request.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::timeout_at;

use super::{Error, Outage, Store};
use crate::{ops::Dependency, record::Key, task::Backoff};

/// Holds a call to its deadline, and records how it went.
pub(super) async fn watched<T>(
    health: &Dependency,
    deadline: Instant,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let result = timeout_at(deadline.into(), call)
        .await
        .unwrap_or_else(|_| Err(Outage::late().into()));
    match &result {
        Err(Error::Unavailable(outage)) => health.call_failed(outage),
        Ok(_) | Err(Error::Unreadable(_)) => health.call_succeeded(),
    }
    result
}

/// Tries the store at start-up, which also gets credentials and a connection before the first
/// decision needs them, and then only while it is down: an idle pod must notice the end too.
pub(super) async fn keep_probing(store: Arc<dyn Store>, key: Key, health: Arc<Dependency>) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
    let mut is_first = true;
    loop {
        match store.probe(&key).await {
            // A probe can outlast the outage that it fell into, and must not start another.
            Err(Error::Unavailable(outage)) if is_first || health.error().is_some() => {
                health.set_down(&outage);
            }
            Err(Error::Unavailable(_)) => {}
            Ok(()) | Err(Error::Unreadable(_)) => health.set_up(),
        }
        is_first = false;
        backoff.pause().await;
        while health.error().is_none() {
            backoff.reset();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
