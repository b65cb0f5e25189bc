//! Calls another service, for an answer of a bounded size.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use serde_json::Value;
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    failure::{Unreachable, describe_error},
    idle::IDLE_TIMEOUT,
    pool::Pool,
    room::{Room, Share},
    setup::Outbound,
};
use crate::timeouts;

/// Some firewalls refuse a call that has none.
const USER_AGENT: &str = concat!("policy-sidecar/", env!("CARGO_PKG_VERSION"));
/// An answer that brings less in a [`Fetcher::patience`] has stalled.
const LEAST_PROGRESS_BYTES: usize = 16 * 1024;
const JSON: HeaderValue = HeaderValue::from_static("application/json");

pub struct Fetcher {
    pool: Pool<Full<Bytes>>,
    room: Room,
    /// How long a large answer may pause while others wait for its room.
    patience: Duration,
}

pub struct Answer<'a> {
    pub bytes: Vec<u8>,
    share: Share<'a>,
}

impl Fetcher {
    /// Longer than a request may take, since a late answer still serves the next one.
    pub const TIMEOUT: Duration = Duration::from_secs(10);

    pub fn new(outbound: &Outbound) -> Self {
        let connector = outbound.connector(Self::TIMEOUT);
        Self {
            pool: Pool::new(connector, outbound.timeout, IDLE_TIMEOUT),
            room: Room::new(),
            patience: timeouts::response_stall(outbound.timeout),
        }
    }

    pub async fn with_timeout<T, E: From<Unreachable>>(
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let late = |_| Unreachable(format!("no answer in {:?}", Self::TIMEOUT));
        timeout(Self::TIMEOUT, call).await.map_err(late)?
    }

    pub async fn get(
        &self,
        url: &Uri,
        headers: HeaderMap,
    ) -> Result<Response<Incoming>, Unreachable> {
        self.ask(request(Method::GET, url, headers, Bytes::new()), true)
            .await
    }

    /// Only for a question that changes nothing, as it may be sent twice.
    pub async fn post(
        &self,
        url: &Uri,
        headers: HeaderMap,
        question: &Value,
    ) -> Result<Response<Incoming>, Unreachable> {
        let body = question.to_string().into();
        self.ask(request(Method::POST, url, headers, body), true)
            .await
    }

    /// Sends it only once, unless its method changes nothing.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Incoming>, Unreachable> {
        let is_read = request.method().is_safe();
        self.ask(request, is_read).await
    }

    async fn ask(
        &self,
        mut request: Request<Bytes>,
        is_read: bool,
    ) -> Result<Response<Incoming>, Unreachable> {
        let has_body = !request.body().is_empty();
        let headers = request.headers_mut();
        headers
            .entry(header::USER_AGENT)
            .or_insert(HeaderValue::from_static(USER_AGENT));
        headers.entry(header::ACCEPT).or_insert(JSON);
        if has_body {
            headers.entry(header::CONTENT_TYPE).or_insert(JSON);
        }
        Ok(self
            .pool
            .send_to_url(request.map(Full::new), is_read)
            .await?)
    }

    pub async fn read(
        &self,
        mut body: Incoming,
        max_bytes: usize,
    ) -> Result<Answer<'_>, Unreachable> {
        let mut answer = Answer {
            bytes: Vec::new(),
            share: Share::Nothing,
        };
        let (mut stalled_at, mut next_mark) =
            (Instant::now() + self.patience, LEAST_PROGRESS_BYTES);
        loop {
            let data = match timeout_at(stalled_at, body.frame()).await {
                Ok(None) => return Ok(answer),
                Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
                Ok(Some(Err(error))) => return Err(Unreachable(describe_error(&error))),
                Err(_) if self.room.is_held_up_by(&answer.share) => {
                    return Err(Unreachable("a large answer stalled midway".into()));
                }
                Err(_) => {
                    stalled_at = Instant::now() + self.patience;
                    continue;
                }
            };
            let size = answer.bytes.len() + data.len();
            if size > max_bytes {
                return Err(Unreachable(format!("the answer is over {max_bytes} bytes")));
            }
            self.room.grow(&mut answer.share, size).await;
            answer.bytes.extend_from_slice(&data);
            if size >= next_mark {
                (stalled_at, next_mark) =
                    (Instant::now() + self.patience, size + LEAST_PROGRESS_BYTES);
            }
        }
    }
}

fn request(method: Method, url: &Uri, headers: HeaderMap, body: Bytes) -> Request<Bytes> {
    let mut request = Request::new(body);
    *request.method_mut() = method;
    *request.uri_mut() = url.clone();
    *request.headers_mut() = headers;
    request
}

impl Answer<'_> {
    /// A large answer is parsed on another thread, so that it holds up no decision.
    pub async fn parse<T: Send + 'static>(
        self,
        parse: impl FnOnce(&[u8]) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let Self { bytes, share } = self;
        let parse = move || parse(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes));
        match &share {
            Share::Nothing => parse(),
            _ => tokio::task::spawn_blocking(parse).await.ok()?,
        }
    }
}
