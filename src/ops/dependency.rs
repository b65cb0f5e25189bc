//! Tracks whether a service that the sidecar calls is up, and logs when that changes.

use std::{
    error::Error,
    fmt::Display,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};

use super::rate_limiter::RateLimiter;

pub struct Dependency {
    pub(super) kind: &'static str,
    /// The URL, without any password. It tells several dependencies of one kind apart.
    target: String,
    successes: Counter,
    failures: Counter,
    state: Mutex<DependencyState>,
    /// This keeps a dependency that fails every second call from flooding the log.
    log_limit: RateLimiter,
}

#[derive(Default)]
struct DependencyState {
    /// The result of the last call, or `None` before the first one.
    latest: Option<Result<(), String>>,
    since: Option<SystemTime>,
    is_logged_as_down: bool,
}

impl Dependency {
    pub(super) fn new(
        kind: &'static str,
        target: String,
        successes: Counter,
        failures: Counter,
    ) -> Self {
        let log_limit = RateLimiter::new(10, Duration::from_secs(60));
        Self {
            kind,
            target,
            successes,
            failures,
            state: Mutex::default(),
            log_limit,
        }
    }

    pub fn call_succeeded(&self) {
        self.successes.inc();
        self.set_up();
    }

    pub fn call_failed(&self, cause: &dyn Display) {
        self.failures.inc();
        self.set_down(cause);
    }

    pub fn set_up(&self) {
        self.set(Ok(()));
    }

    pub fn set_down(&self, cause: &dyn Display) {
        self.set(Err(cause.to_string()));
    }

    fn set(&self, latest: Result<(), String>) {
        let mut state = self.state.lock();
        if state.latest.as_ref().map(Result::is_ok) != Some(latest.is_ok()) {
            state.since = Some(SystemTime::now());
        }
        if state.is_logged_as_down != latest.is_err() && self.log_limit.try_acquire() {
            state.is_logged_as_down = latest.is_err();
            let (dependency, url) = (self.kind, self.target.as_str());
            match &latest {
                Ok(()) => tracing::info!(dependency, url, "dependency is up again"),
                Err(cause) => tracing::warn!(dependency, url, cause, "dependency is down"),
            }
        }
        state.latest = Some(latest);
    }

    /// Returns `None` before the first call.
    pub(super) fn is_up(&self) -> Option<bool> {
        self.state.lock().latest.as_ref().map(Result::is_ok)
    }

    pub fn is_down(&self) -> bool {
        self.is_up() == Some(false)
    }

    /// Returns the cause of the outage while the dependency is down.
    pub fn error(&self) -> Option<String> {
        self.state.lock().latest.clone()?.err()
    }

    pub(super) fn status(&self) -> Value {
        let state = self.state.lock();
        let (name, error) = match &state.latest {
            None => ("untried", None),
            Some(Ok(())) => ("up", None),
            Some(Err(cause)) => ("down", Some(cause)),
        };
        let since = state
            .since
            .map(|time| humantime::format_rfc3339_seconds(time).to_string());
        json!({"state": name, "url": self.target, "since": since, "error": error})
    }
}

/// Joins an error and its sources on one line, because the outermost error rarely says what to fix.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    let mut texts: Vec<_> = causes.map(ToString::to_string).collect();
    texts.dedup();
    texts.join(": ")
}
