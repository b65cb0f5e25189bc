//! Tracks what one connection is doing, and since when.
//!
//! The connection reports its events here, partly through [`TrackedSocket`] and [`TrackedBody`].
//! The listener checks the result once a second to enforce timeouts, so no request needs a timer.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use hyper::body::{Body, Frame, SizeHint};
use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{
    large_requests::{LargeRequests, RequestSize},
    shedding::{Candidate, Group},
    unreadable,
};
use crate::{ops::AuthState, proxy::OpenUpload};

/// OPA keeps an idle connection for 90 s. If we closed it first, OPA's next request could fail.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// A full listener treats a request as stalled when it has transferred nothing for this long.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// A full listener gives a client this long to send a request before it treats it as idle.
const IDLE_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    /// Part of a request's head, or of a TLS handshake, has arrived.
    Head,
    /// A request is being handled, or its response is being streamed.
    Busy,
    /// hyper has the whole response, but has not written all of it to the socket.
    Flushing,
    /// The response is sent, but the request's body is still being proxied.
    Uploading,
    /// The last response is sent, and any further input is discarded until the client closes.
    Lingering,
}

pub(super) struct Activity {
    state: Mutex<ActivityState>,
    pub auth_state: Arc<AuthState>,
}

struct ActivityState {
    phase: Phase,
    /// When the phase began, or last made progress. Timeouts count from this.
    since: Instant,
    request_began: Instant,
    is_write_blocked: bool,
    upload: Option<OpenUpload>,
}

impl ActivityState {
    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.since = Instant::now();
    }
}

impl Activity {
    pub fn new() -> Self {
        let now = Instant::now();
        let state = ActivityState {
            phase: Phase::Idle,
            since: now,
            request_began: now,
            is_write_blocked: false,
            upload: None,
        };
        Self {
            state: Mutex::new(state),
            auth_state: Arc::default(),
        }
    }

    /// Locks the state and brings it up to date. No event reports the end of a proxied upload,
    /// because another task reads it.
    fn current(&self) -> MutexGuard<'_, ActivityState> {
        let mut state = self.state.lock();
        if state.phase == Phase::Uploading && state.upload.as_ref().is_none_or(OpenUpload::is_over)
        {
            state.phase = Phase::Idle;
            state.upload = None;
        }
        state
    }

    pub fn handshake_began(&self) {
        self.state.lock().enter(Phase::Head);
    }

    pub fn handshake_ended(&self) {
        self.state.lock().enter(Phase::Idle);
    }

    pub fn closing_began(&self) {
        self.state.lock().enter(Phase::Lingering);
    }

    pub fn request_began(&self) {
        self.auth_state.begin_request();
        let mut state = self.state.lock();
        state.enter(Phase::Busy);
        state.request_began = state.since;
        state.upload = None;
    }

    /// Records that the response began before the request's body ended, so that the rest of that
    /// body is not mistaken for the next request's head.
    pub fn upload_continues(&self, upload: OpenUpload) {
        self.state.lock().upload = Some(upload);
    }

    fn is_responding(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Busy | Phase::Flushing)
    }

    fn bytes_read(&self) {
        let mut state = self.current();
        match state.phase {
            Phase::Idle => state.enter(Phase::Head),
            Phase::Busy | Phase::Uploading => state.since = Instant::now(),
            // More bytes do not extend these phases, or a slow client could stay in them for ever.
            Phase::Head | Phase::Flushing | Phase::Lingering => {}
        }
    }

    fn write_polled(&self, is_blocked: bool) {
        let mut state = self.state.lock();
        if state.is_write_blocked != is_blocked || (!is_blocked && state.phase == Phase::Busy) {
            state.is_write_blocked = is_blocked;
            state.since = Instant::now();
        }
    }

    /// Returns whether this ended a response.
    fn flushed(&self) -> bool {
        let mut state = self.state.lock();
        state.is_write_blocked = false;
        let ends_response = state.phase == Phase::Flushing;
        if ends_response {
            state.phase = match state.upload {
                Some(_) => Phase::Uploading,
                None => Phase::Idle,
            };
        }
        ends_response
    }

    pub fn is_timed_out(&self, now: Instant) -> bool {
        let state = self.current();
        let limit = match (state.phase, &state.upload) {
            _ if state.is_write_blocked => WRITE_TIMEOUT,
            (Phase::Idle, _) => IDLE_TIMEOUT,
            (Phase::Head, _) => HEAD_TIMEOUT,
            (Phase::Uploading, Some(upload)) => upload.timeout,
            // The request's handler and the lingering close enforce their own timeouts.
            _ => return false,
        };
        now.saturating_duration_since(state.since) > limit
    }

    /// Whether the connection has had no request, not even part of one, for `duration`.
    pub fn is_idle_for(&self, duration: Duration, now: Instant) -> bool {
        let state = self.current();
        matches!(state.phase, Phase::Idle | Phase::Lingering)
            && now.saturating_duration_since(state.since) >= duration
    }

    pub fn shedding_candidate(&self, id: u64) -> Candidate {
        let state = self.current();
        let has_request = !matches!(state.phase, Phase::Idle | Phase::Head | Phase::Lingering);
        let group = if self.auth_state.was_last_verified() {
            Group::Verified
        } else if !has_request {
            Group::NoRequest
        } else if self.auth_state.is_unauthenticated() {
            Group::Unauthenticated
        } else {
            Group::Unchecked
        };
        let inactive_after = if has_request {
            STALLED_AFTER
        } else {
            IDLE_AFTER
        };
        Candidate {
            id,
            group,
            request_began: state.request_began,
            inactive_from: state.since + inactive_after,
        }
    }
}

/// A socket that reports its reads and writes to an [`Activity`].
pub(super) struct TrackedSocket<'a, S> {
    pub socket: &'a mut S,
    pub activity: &'a Activity,
    pub large_requests: &'a LargeRequests,
    pub request_size: RequestSize<'a>,
}

impl<S: AsyncRead + Unpin> AsyncRead for TrackedSocket<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut *self.socket).poll_read(cx, buffer))?;
        if !buffer.filled().is_empty() {
            self.activity.bytes_read();
        }
        let large_requests = self.large_requests;
        Poll::Ready(large_requests.add(&mut self.request_size, buffer.filled().len()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TrackedSocket<'_, S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    /// Otherwise hyper copies each body into a buffer that no budget counts and that never shrinks.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // Between requests, hyper writes only its own response to a parse error, which we replace.
        if !self.activity.is_responding() {
            let head = slices.first().map_or(&[][..], |head| head);
            return Poll::Ready(Err(unreadable::write_error(head)));
        }
        let written = Pin::new(&mut *self.socket).poll_write_vectored(cx, slices);
        self.activity.write_polled(written.is_pending());
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.socket).poll_flush(cx);
        match flushed {
            Poll::Ready(_) if self.activity.flushed() => self.request_size.start_next(),
            Poll::Ready(_) => {}
            Poll::Pending => self.activity.write_polled(true),
        }
        flushed
    }

    /// Does nothing, because the socket's owner closes it after hyper has finished.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// A response body that tells an [`Activity`] when it is dropped, which hyper does as soon as it
/// has taken the last frame.
pub(super) struct TrackedBody<B> {
    pub body: B,
    pub activity: Arc<Activity>,
}

impl<B: Body + Unpin> Body for TrackedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<B> Drop for TrackedBody<B> {
    fn drop(&mut self) {
        self.activity.state.lock().enter(Phase::Flushing);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timeout_in_seconds(activity: &Activity) -> Option<u64> {
        let since = activity.state.lock().since;
        (0..1000).find(|&seconds| {
            activity.is_timed_out(since + Duration::from_secs(seconds) + Duration::from_millis(1))
        })
    }

    #[test]
    fn each_phase_has_its_timeout() {
        let activity = Activity::new();
        assert_eq!(timeout_in_seconds(&activity), Some(120));
        activity.bytes_read();
        assert_eq!(timeout_in_seconds(&activity), Some(10));
        activity.request_began();
        assert_eq!(timeout_in_seconds(&activity), None);
        activity.write_polled(true);
        assert_eq!(timeout_in_seconds(&activity), Some(30));
    }
}
