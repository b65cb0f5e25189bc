//! Every time budget that is derived from a timeout.
//!
//! A request must be answered within `SIDECAR_TIMEOUT`, so each of its steps gets a part of that
//! time. The parameter `timeout` is that setting, unless a comment says otherwise.

use std::time::{Duration, Instant};

tokio::task_local! {
    /// The deadline of the current call to the store, if that call has a fair share of the time.
    pub static STORE_DEADLINE: Option<Instant>;
}

/// Shortens a wait inside a call to the store, so that it ends first and its error names the cause.
/// A call without a fair share just runs out of time, which blames no dependency.
pub fn within_store_call(budget: Duration) -> Duration {
    match STORE_DEADLINE.try_get() {
        Ok(Some(deadline)) => budget.min(time_until(deadline) * 4 / 5),
        _ => budget,
    }
}

/// How long a request may work. The rest of the timeout is kept for sending a 503.
pub fn request(timeout: Duration) -> Duration {
    timeout - Duration::from_millis(50).min(timeout / 20)
}

/// Whether a call that starts now has a fair share of the time. If it does not, earlier steps have
/// used most of it, and a call that misses `deadline` does not show that its dependency is down.
pub fn has_fair_share(deadline: Instant, timeout: Duration) -> bool {
    time_until(deadline) >= timeout / 2
}

/// How long a call to the Policy Service may take when a write is mirrored to it. The rest of the
/// time until `deadline` is kept for the write to our own store.
pub fn mirrored_call(deadline: Instant) -> Duration {
    time_until(deadline) * 3 / 4
}

/// How long OPA may take to evaluate a rule. The rule's own lookup may use the whole timeout.
pub fn opa_evaluation(timeout: Duration) -> Duration {
    timeout + Duration::from_millis(500)
}

/// How long Entitlements must answer nobody before it is reported as down.
pub fn entitlements_silence(timeout: Duration) -> Duration {
    timeout / 2
}

/// How long a read waits on a pooled connection, which may be dead, before it is sent again on a
/// new one. For proxied requests, `timeout` is `SIDECAR_UPSTREAM_TIMEOUT`.
pub fn before_retry(timeout: Duration) -> Duration {
    timeout / 4
}

/// The most that [`before_retry`] is extended for a server that has recently been slow. The retry
/// still has a quarter of the timeout.
pub fn slow_server_extension(timeout: Duration) -> Duration {
    timeout / 2
}

/// How long a large response may stall while other responses wait for the memory that it holds.
pub fn response_stall(timeout: Duration) -> Duration {
    timeout / 4
}

/// The last moment at which a compare-and-set may start an attempt. That attempt needs enough
/// time to finish, or its caller could not be told whether it applied.
pub fn last_compare_and_set(deadline: Instant) -> Instant {
    deadline - time_until(deadline) / 4
}

/// How long a Redis write waits for replicas. It ends before the request does, so that the error
/// names the replicas instead of reporting that Redis is down.
pub fn replica_acks(timeout: Duration) -> Duration {
    within_store_call(timeout * 3 / 4)
}

/// How long reading Redis's password file or client certificate may take. It ends before the
/// request does, so that the error names the file.
pub fn file_read(timeout: Duration) -> Duration {
    timeout / 2
}

/// How long a call to DynamoDB waits for the first credentials. It ends before `call_timeout`, so
/// that the error names the credentials.
pub fn first_credentials(call_timeout: Duration) -> Duration {
    call_timeout * 9 / 10
}

/// How long connecting to DynamoDB may take. The rest is left for a second attempt.
pub fn dynamodb_connect(timeout: Duration) -> Duration {
    timeout / 2
}

/// How long one step of a batch or a list retries while DynamoDB throttles it.
pub fn dynamodb_throttling(timeout: Duration) -> Duration {
    timeout * 2 / 3
}

/// The first and the longest pause between those retries, given the budget for all of them.
pub fn throttling_pauses(budget: Duration) -> (Duration, Duration) {
    (budget / 32, budget / 4)
}

/// How long `check` waits for a token to be verified. The HTTP client's own timeout comes first,
/// because its error names the cause.
pub fn token_check(http_timeout: Duration) -> Duration {
    http_timeout * 2
}

/// How long `check` waits for the store. The store client's own timeouts come first, because
/// their errors name the cause.
pub fn store_check(timeout: Duration) -> Duration {
    timeout * 3
}

fn time_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
