//! An HTTP client for services that speak JSON, with a limit on the size of each response.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header};
use http_body_util::Full;
use hyper::body::Incoming;
use serde_json::Value;
use tokio::time::timeout;

use super::{
    body_reader::{BodyReader, BufferedBody},
    connector::Outbound,
    failure::Unreachable,
    pool::{IDLE_TIMEOUT, Pool},
};
use crate::timeouts;

/// Some firewalls refuse a request that has no `User-Agent`.
const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("policy-sidecar/", env!("CARGO_PKG_VERSION")));
const JSON: HeaderValue = HeaderValue::from_static("application/json");

type FetchResult = Result<Response<Incoming>, Unreachable>;

/// Its methods set no deadline of their own. Callers add one, such as [`Self::with_timeout`].
pub struct Fetcher {
    pool: Pool<Full<Bytes>>,
    bodies: BodyReader,
}

impl Fetcher {
    /// This is longer than an incoming request may take, because a late response can still be
    /// cached for the next one.
    pub const TIMEOUT: Duration = Duration::from_secs(10);

    pub fn new(outbound: &Outbound) -> Self {
        let connector = outbound.connector(Self::TIMEOUT);
        Self {
            pool: Pool::new(connector, outbound.timeout, IDLE_TIMEOUT),
            bodies: BodyReader::new(timeouts::response_stall(outbound.timeout)),
        }
    }

    /// Fails `call` if it takes longer than [`Self::TIMEOUT`].
    pub async fn with_timeout<T, E: From<Unreachable>>(
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let timed_out = |_| Unreachable(format!("no response within {:?}", Self::TIMEOUT));
        timeout(Self::TIMEOUT, call).await.map_err(timed_out)?
    }

    pub async fn get(&self, url: &Uri, headers: HeaderMap) -> FetchResult {
        let request = new_request(Method::GET, url, headers, Bytes::new());
        self.execute(request, true).await
    }

    /// Posts a query. It must have no side effects, because it may be sent twice.
    pub async fn post(&self, url: &Uri, headers: HeaderMap, query: &Value) -> FetchResult {
        let request = new_request(Method::POST, url, headers, query.to_string().into());
        self.execute(request, true).await
    }

    /// Sends any request. It is retried only if its method is safe, as GET is.
    pub async fn send(&self, request: Request<Bytes>) -> FetchResult {
        let is_read = request.method().is_safe();
        self.execute(request, is_read).await
    }

    /// Reads a response's body into memory, and fails if it is longer than `max_bytes`.
    pub async fn read(
        &self,
        body: Incoming,
        max_bytes: usize,
    ) -> Result<BufferedBody<'_>, Unreachable> {
        self.bodies.read(body, max_bytes).await
    }

    async fn execute(&self, request: Request<Bytes>, is_read: bool) -> FetchResult {
        let (mut head, body) = request.into_parts();
        head.headers.entry(header::USER_AGENT).or_insert(USER_AGENT);
        head.headers.entry(header::ACCEPT).or_insert(JSON);
        if !body.is_empty() {
            head.headers.entry(header::CONTENT_TYPE).or_insert(JSON);
        }
        let request = Request::from_parts(head, Full::new(body));
        Ok(self.pool.send_to_url(request, is_read).await?)
    }
}

fn new_request(method: Method, url: &Uri, headers: HeaderMap, body: Bytes) -> Request<Bytes> {
    let mut request = Request::new(body);
    *request.method_mut() = method;
    *request.uri_mut() = url.clone();
    *request.headers_mut() = headers;
    request
}
