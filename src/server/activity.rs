//! What one connection is doing, and since when. A sweep reads this, so no request sets a timer.
//!
//! Others report what has happened. The phase that follows is decided here alone.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

use super::shedding::{Group, Standing};
use crate::{ops::AuthState, proxy::OpenUpload};

/// OPA keeps an idle connection for 90 s, and must be the one to close it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// When a listener is full, a request that has moved no bytes for this long may give way.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// A client that has just connected or been answered is likely to be sending a request.
const EXPECTED_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    /// Part of a request's head, or of a TLS handshake, has come.
    Head,
    Busy,
    /// The whole reply is with hyper, and not yet with the kernel.
    Flushing,
    /// The reply is sent, and upstream is still taking the request's body.
    Uploading,
    /// The last reply is sent, and the rest of an unread body is being discarded.
    Lingering,
}

pub(super) struct Activity {
    state: Mutex<State>,
    pub auth_state: Arc<AuthState>,
}

struct State {
    phase: Phase,
    since: Instant,
    request_began: Instant,
    write_blocked: bool,
    upload: Option<OpenUpload>,
}

impl Activity {
    pub fn new() -> Self {
        let now = Instant::now();
        let state = State {
            phase: Phase::Idle,
            since: now,
            request_began: now,
            write_blocked: false,
            upload: None,
        };
        Self {
            state: Mutex::new(state),
            auth_state: Arc::default(),
        }
    }

    /// An upload ends on upstream's connection, so this one finds out when it next looks.
    fn current(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if state.phase == Phase::Uploading && state.upload.as_ref().is_none_or(OpenUpload::is_over)
        {
            (state.phase, state.upload) = (Phase::Idle, None);
        }
        state
    }

    fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        (state.phase, state.since) = (phase, Instant::now());
    }

    pub fn handshake_began(&self) {
        self.enter(Phase::Head);
    }

    pub fn handshake_ended(&self) {
        self.enter(Phase::Idle);
    }

    /// hyper has the last of its body.
    pub fn reply_taken(&self) {
        self.enter(Phase::Flushing);
    }

    pub fn closing_began(&self) {
        self.enter(Phase::Lingering);
    }

    pub fn request_began(&self) {
        self.auth_state.begin_request();
        let (mut state, now) = (self.state.lock(), Instant::now());
        (state.phase, state.since) = (Phase::Busy, now);
        (state.request_began, state.upload) = (now, None);
    }

    /// Keeps the rest of the upload from being taken for the next request's head.
    pub fn reply_during(&self, upload: OpenUpload) {
        self.state.lock().upload = Some(upload);
    }

    pub fn is_answering(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Busy | Phase::Flushing)
    }

    /// A head's time runs from its first byte, however the rest trickles in.
    pub fn bytes_read(&self) {
        let mut state = self.current();
        match state.phase {
            Phase::Idle => (state.phase, state.since) = (Phase::Head, Instant::now()),
            Phase::Busy | Phase::Uploading => state.since = Instant::now(),
            Phase::Head | Phase::Flushing | Phase::Lingering => {}
        }
    }

    pub fn write_polled(&self, blocked: bool) {
        let mut state = self.state.lock();
        if state.write_blocked != blocked || (!blocked && state.phase == Phase::Busy) {
            (state.write_blocked, state.since) = (blocked, Instant::now());
        }
    }

    pub fn flushed(&self) {
        let mut state = self.state.lock();
        state.write_blocked = false;
        if state.phase == Phase::Flushing {
            state.phase = match state.upload {
                Some(_) => Phase::Uploading,
                None => Phase::Idle,
            };
        }
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        let state = self.current();
        let limit = match (state.phase, &state.upload) {
            _ if state.write_blocked => WRITE_TIMEOUT,
            (Phase::Idle, _) => IDLE_TIMEOUT,
            (Phase::Head, _) => HEAD_TIMEOUT,
            (Phase::Uploading, Some(upload)) => upload.timeout,
            // The others have timeouts of their own.
            _ => return false,
        };
        now.saturating_duration_since(state.since) > limit
    }

    /// Whether it has been without a request for `grace`.
    pub fn is_at_rest(&self, now: Instant, grace: Duration) -> bool {
        let state = self.current();
        matches!(state.phase, Phase::Idle | Phase::Lingering)
            && now.saturating_duration_since(state.since) >= grace
    }

    pub fn standing(&self) -> Standing {
        let state = self.current();
        let (group, patience) = match state.phase {
            Phase::Idle | Phase::Head | Phase::Lingering => (Group::WithoutRequest, EXPECTED_FOR),
            _ if self.auth_state.is_unauthenticated() => (Group::Stranger, STALLED_AFTER),
            _ => (Group::Unchecked, STALLED_AFTER),
        };
        Standing {
            group: match self.auth_state.was_last_verified() {
                true => Group::Known,
                false => group,
            },
            request_began: state.request_began,
            spare_from: state.since + patience,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overdue_after(activity: &Activity) -> Option<u64> {
        let since = activity.state.lock().since;
        (0..1000).find(|&seconds| {
            activity.is_overdue(since + Duration::from_secs(seconds) + Duration::from_millis(1))
        })
    }

    #[test]
    fn each_phase_has_its_timeout() {
        let activity = Activity::new();
        assert_eq!(overdue_after(&activity), Some(120));
        activity.bytes_read();
        assert_eq!(overdue_after(&activity), Some(10));
        activity.request_began();
        assert_eq!(overdue_after(&activity), None);
        activity.write_polled(true);
        assert_eq!(overdue_after(&activity), Some(30));
    }
}
