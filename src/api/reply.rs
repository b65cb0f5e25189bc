//! The type of the sidecar's HTTP responses, and functions that build them.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Instant,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use hyper::body::{Frame, SizeHint};
use serde_json::json;
use tokio::sync::mpsc;

use crate::{proxy::ProxiedBody, record::Record};

pub type Reply = Response<Body>;

pub enum Body {
    /// This is `None` once hyper has taken the bytes.
    Whole(Option<Bytes>),
    Proxied(Box<ProxiedBody>),
    /// An empty chunk ends the body. If the sender is dropped before that, the connection is closed,
    /// so that the client cannot mistake part of the body for all of it.
    Streamed(mpsc::Receiver<Bytes>),
}

impl From<ProxiedBody> for Body {
    fn from(download: ProxiedBody) -> Self {
        Self::Proxied(download.into())
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Box<dyn std::error::Error + Send + Sync>;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Self::Proxied(download) => Pin::new(&mut **download).poll_frame(cx),
            Self::Streamed(chunks) => chunks.poll_recv(cx).map(|chunk| match chunk {
                Some(chunk) if chunk.is_empty() => None,
                Some(chunk) => Some(Ok(Frame::data(chunk))),
                None => Some(Err("the response is incomplete".into())),
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.as_ref().is_none_or(Bytes::is_empty),
            Self::Proxied(download) => download.is_end_stream(),
            Self::Streamed(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Proxied(download) => download.size_hint(),
            Self::Streamed(_) => SizeHint::default(),
        }
    }
}

pub fn with_type(status: StatusCode, content_type: HeaderValue, body: impl Into<Bytes>) -> Reply {
    let mut headers = HeaderMap::with_capacity(4);
    headers.insert(header::CONTENT_TYPE, content_type);
    headers.insert(
        header::CACHE_CONTROL,
        const { HeaderValue::from_static("no-store") },
    );
    let mut reply = Response::new(Body::Whole(Some(body.into())));
    *reply.status_mut() = status;
    *reply.headers_mut() = headers;
    reply
}

pub fn json(status: StatusCode, body: impl Into<Bytes>) -> Reply {
    with_type(
        status,
        const { HeaderValue::from_static("application/json") },
        body,
    )
}

pub(super) fn serialized(status: StatusCode, body: &impl serde::Serialize) -> Reply {
    json(
        status,
        serde_json::to_vec(body).expect("our reply types are valid JSON"),
    )
}

pub fn detail(status: StatusCode, detail: &str) -> Reply {
    json(status, json!({"detail": detail}).to_string())
}

/// Relays the Policy Service's response to a mirrored request.
pub(super) fn from_upstream(response: &Response<Bytes>) -> Reply {
    let mut reply = json(response.status(), response.body().clone());
    reply.headers_mut().extend(response.headers().clone());
    reply
}

/// The stored JSON text is copied without being parsed, because this runs on every decision.
pub(super) fn record(record: &Record, now: Instant) -> Reply {
    let mut digits = itoa::Buffer::new();
    let ttl = digits.format(record.seconds_left(now));
    json(
        StatusCode::OK,
        [
            r#"{"user_detail":"#,
            record.attributes.as_json(),
            r#","ttl":"#,
            ttl,
            "}",
        ]
        .concat(),
    )
}
