//! Writes a request's log line. It has no path or query, because a client may put a token there.

use std::time::{Duration, Instant};

use http::StatusCode;

use super::error::ApiError;
use crate::ops::{AuthState, RateLimiter, RequestIds};

pub(super) struct RequestLog {
    listener: &'static str,
    authenticated_limit: RateLimiter,
    /// This is separate so that a flood of bad tokens cannot hide why a real user is refused.
    unauthenticated_limit: RateLimiter,
}

impl RequestLog {
    pub fn new(listener: &'static str) -> Self {
        let limit = || RateLimiter::new(5, Duration::from_secs(10));
        Self {
            listener,
            authenticated_limit: limit(),
            unauthenticated_limit: limit(),
        }
    }

    /// Logs the errors that an operator needs at `info`, up to five in ten seconds for each kind of
    /// caller. Every other request is logged at `debug`.
    pub fn write(
        &self,
        route: &'static str,
        status: StatusCode,
        error: Option<&ApiError>,
        auth_state: &AuthState,
        ids: &RequestIds,
        received: Instant,
    ) {
        macro_rules! log {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    listener = self.listener,
                    route,
                    status = status.as_u16(),
                    reason = error.map(tracing::field::display),
                    micros = received.elapsed().as_micros() as u64,
                    correlation_id = ids.correlation_id(),
                    trace_id = ids.trace_id(),
                    $message
                )
            };
        }
        let limit = if auth_state.is_verified() {
            &self.authenticated_limit
        } else {
            &self.unauthenticated_limit
        };
        if error.is_some_and(ApiError::is_logged_at_info) && limit.try_acquire() {
            log!(info, "request refused");
        } else {
            log!(debug, "request answered");
        }
    }
}
