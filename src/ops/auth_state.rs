//! Records whether the requests on a connection carry a valid token.
//!
//! Metrics use it so that unauthenticated requests never trigger alerts. A full listener uses it
//! to close the connections of unauthenticated callers first.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

const UNCHECKED: u8 = 0;
const UNAUTHENTICATED: u8 = 1;
const VERIFIED: u8 = 2;
/// The previous request was verified, and the current one has not been checked yet.
const PREVIOUSLY_VERIFIED: u8 = 3;

#[derive(Default)]
pub struct AuthState(AtomicU8);

impl AuthState {
    /// Each request is checked anew, because a gateway sends many callers over one connection.
    pub fn begin_request(&self) {
        let state = match self.is_verified() {
            true => PREVIOUSLY_VERIFIED,
            false => UNCHECKED,
        };
        self.0.store(state, Relaxed);
    }

    pub fn set_verified(&self) {
        self.0.store(VERIFIED, Relaxed);
    }

    /// Marks the current request as unauthenticated, unless its token has been verified.
    pub fn end_check(&self) {
        if !self.is_verified() {
            self.0.store(UNAUTHENTICATED, Relaxed);
        }
    }

    /// Whether the current request's token has been verified.
    pub fn is_verified(&self) -> bool {
        self.0.load(Relaxed) == VERIFIED
    }

    /// Whether the last request whose check has ended had a valid token.
    pub fn was_last_verified(&self) -> bool {
        matches!(self.0.load(Relaxed), VERIFIED | PREVIOUSLY_VERIFIED)
    }

    /// Whether the current request's check has ended without a valid token.
    pub fn is_unauthenticated(&self) -> bool {
        self.0.load(Relaxed) == UNAUTHENTICATED
    }
}
