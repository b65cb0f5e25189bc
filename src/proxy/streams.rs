//! The request and response bodies of a proxied request.
//!
//! Both are streamed, so their timeouts count from their last progress. The upstream server may
//! respond before the request's body has ended, so both can be in flight at once.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep};

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type FramePoll = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// The client's request body and its progress. The upstream connection's task reads the body, and
/// the task that waits for the response watches the progress.
pub(super) struct Upload(Mutex<UploadState>);

struct UploadState {
    /// This is `None` once the upload has been aborted.
    body: Option<Incoming>,
    last_progress: Instant,
    stage: UploadStage,
}

enum UploadStage {
    AwaitingUpstream,
    /// The waker belongs to the upstream connection's task.
    AwaitingClient(Waker),
    /// The client disconnected, or sent a malformed body.
    Broken,
    Finished,
}

impl Upload {
    pub fn new(body: Incoming) -> Arc<Self> {
        Arc::new(Self(Mutex::new(UploadState {
            body: Some(body),
            last_progress: Instant::now(),
            stage: UploadStage::AwaitingUpstream,
        })))
    }

    pub fn last_progress(&self) -> Instant {
        self.0.lock().last_progress
    }

    pub fn is_awaiting_client(&self) -> bool {
        matches!(self.0.lock().stage, UploadStage::AwaitingClient(_))
    }

    pub fn is_broken(&self) -> bool {
        matches!(self.0.lock().stage, UploadStage::Broken)
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.0.lock().stage, UploadStage::Finished)
    }

    /// Drops the body, and wakes the upstream connection so that it closes instead of waiting.
    fn abort(&self) {
        let mut state = self.0.lock();
        state.body = None;
        if let UploadStage::AwaitingClient(waker) = &state.stage {
            waker.wake_by_ref();
        }
    }
}

/// A handle on an upload that continues after the upstream server has responded with a 2xx.
pub struct OpenUpload {
    upload: Weak<Upload>,
    /// How long the upload may go without progress.
    pub timeout: Duration,
}

impl OpenUpload {
    pub fn is_over(&self) -> bool {
        let upload = self.upload.upgrade();
        upload.is_none_or(|upload| upload.is_finished() || upload.is_broken())
    }
}

/// The request body that is sent upstream. It is empty if there is no upload.
pub(super) struct UploadBody(pub Option<Arc<Upload>>);

impl Body for UploadBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll {
        let Some(upload) = &self.0 else {
            return Poll::Ready(None);
        };
        let state = &mut *upload.0.lock();
        let Some(body) = &mut state.body else {
            return Poll::Ready(Some(Err("upstream rejected the request's body".into())));
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        state.stage = match &polled {
            Poll::Pending => UploadStage::AwaitingClient(cx.waker().clone()),
            Poll::Ready(Some(Err(_))) => UploadStage::Broken,
            Poll::Ready(Some(Ok(_))) if !body.is_end_stream() => UploadStage::AwaitingUpstream,
            Poll::Ready(_) => UploadStage::Finished,
        };
        if polled.is_ready() {
            state.last_progress = Instant::now();
        }
        polled.map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| upload.is_finished())
    }

    fn size_hint(&self) -> SizeHint {
        let Some(upload) = &self.0 else {
            return SizeHint::with_exact(0);
        };
        let state = upload.0.lock();
        state.body.as_ref().map(Body::size_hint).unwrap_or_default()
    }
}

/// The response body from upstream. If it stalls it fails, which closes the client's connection,
/// so that the client cannot mistake a partial body for a complete one.
pub struct ProxiedBody {
    body: Incoming,
    timeout: Duration,
    stall_timer: Option<Pin<Box<Sleep>>>,
    upload: Option<Arc<Upload>>,
    /// Whether upstream responded with a status other than 2xx before the upload had ended.
    is_upload_rejected: bool,
}

impl ProxiedBody {
    pub(super) fn new(
        body: Incoming,
        timeout: Duration,
        upload: Option<Arc<Upload>>,
        is_upload_rejected: bool,
    ) -> Self {
        Self {
            body,
            timeout,
            stall_timer: None,
            upload,
            is_upload_rejected,
        }
    }

    /// Returns the request's upload, if upstream has accepted it and it has not ended.
    pub fn open_upload(&self) -> Option<OpenUpload> {
        let upload = OpenUpload {
            upload: Arc::downgrade(self.upload.as_ref()?),
            timeout: self.timeout,
        };
        (!self.is_upload_rejected && !upload.is_over()).then_some(upload)
    }
}

impl Body for ProxiedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll {
        let this = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) {
            this.stall_timer = None;
            return Poll::Ready(frame).map_err(Into::into);
        }
        let timeout = this.timeout;
        let timer = this
            .stall_timer
            .get_or_insert_with(|| Box::pin(sleep(timeout)));
        loop {
            ready!(timer.as_mut().poll(cx));
            // Upstream may be waiting for the whole upload, so the upload's progress counts too.
            match this.upload.as_ref().map(|it| it.last_progress() + timeout) {
                Some(deadline) if deadline > Instant::now() => {
                    timer.as_mut().reset(deadline.into());
                }
                _ => return Poll::Ready(Some(Err("upstream's response body stalled".into()))),
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ProxiedBody {
    /// Aborts a rejected upload, so that our server can discard the rest of it. Some clients read
    /// the response only after they have sent their whole body.
    fn drop(&mut self) {
        if self.is_upload_rejected
            && let Some(upload) = &self.upload
        {
            upload.abort();
        }
    }
}
