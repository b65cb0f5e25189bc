//! A request's line in the log. It holds no path or query, where a client may have put a token.

use std::time::{Duration, Instant};

use http::StatusCode;

use super::failure::Failure;
use crate::ops::{AuthState, Operation, RateLimiter, RequestIds};

pub(super) struct RequestLog {
    listener: &'static str,
    /// Apart, so that strangers cannot hide why a real caller is refused.
    for_verified: RateLimiter,
    for_strangers: RateLimiter,
}

impl RequestLog {
    pub fn new(listener: &'static str) -> Self {
        let ration = || RateLimiter::new(5, Duration::from_secs(10));
        Self {
            listener,
            for_verified: ration(),
            for_strangers: ration(),
        }
    }

    pub fn write(
        &self,
        operation: Operation,
        status: StatusCode,
        failure: Option<&Failure>,
        auth_state: &AuthState,
        ids: &RequestIds,
        received: Instant,
    ) {
        macro_rules! line {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    listener = self.listener,
                    route = operation.name(),
                    status = status.as_u16(),
                    reason = failure.map(tracing::field::display),
                    micros = received.elapsed().as_micros() as u64,
                    correlation_id = ids.correlation_id(),
                    trace_id = ids.trace_id(),
                    $message
                )
            };
        }
        if failure.is_some_and(Failure::needs_explaining) && self.ration(auth_state).try_acquire() {
            line!(info, "request refused");
        } else {
            line!(debug, "request answered");
        }
    }

    fn ration(&self, auth_state: &AuthState) -> &RateLimiter {
        match auth_state.is_verified() {
            true => &self.for_verified,
            false => &self.for_strangers,
        }
    }
}
