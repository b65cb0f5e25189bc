//! Copies admins' writes to the Policy Service (`SIDECAR_MIRROR_WRITES`).
//!
//! During a migration to the sidecar this keeps both stores equal, so that OPA can read either.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri, header,
};

use crate::{
    ops::{CORRELATION_ID, Dependency, Span},
    outbound::{Fetcher, Outbound, Unreachable},
    record::{Attributes, Ttl},
    timeouts,
};

/// This header marks a mirrored request, so that a sidecar can refuse one that loops back to it.
pub const MIRRORED: HeaderName = HeaderName::from_static("policy-sidecar-mirrored");

const REQUEST_HEADERS: [&str; 3] = ["authorization", "data-partition-id", "x-user-id"];
const RESPONSE_HEADERS: [&str; 3] = ["content-type", "retry-after", "www-authenticate"];
const MAX_RESPONSE_BYTES: usize = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The Policy Service returned a 4xx, which is relayed to the caller.
    #[error("the Policy Service refused the call with {}", .0.status())]
    Refused(Box<Response<Bytes>>),
    #[error("the Policy Service, to which writes are mirrored, is unavailable")]
    Unavailable,
    /// The Policy Service had too little time to be blamed. A write may or may not have applied.
    #[error(
        "time ran out before the Policy Service was asked, or soon after: earlier steps, such as the call to Entitlements, took most of SIDECAR_TIMEOUT"
    )]
    OutOfTime,
    #[error(
        "SIDECAR_UPSTREAM_URL leads back to a sidecar, as a gateway does; to mirror writes, it must name the Policy Service's own Service"
    )]
    Loop,
}

/// The parts of an admin's request that are forwarded.
#[derive(Clone, Copy)]
pub struct MirroredRequest<'a> {
    pub path: &'a str,
    pub headers: &'a HeaderMap,
    pub correlation_id: &'a HeaderValue,
    pub deadline: Instant,
}

pub struct Mirror {
    upstream: Uri,
    fetcher: Fetcher,
    health: Arc<Dependency>,
    timeout: Duration,
}

impl Mirror {
    pub fn new(upstream: &Uri, outbound: &Outbound, health: Arc<Dependency>) -> Self {
        Self {
            upstream: upstream.clone(),
            fetcher: Fetcher::new(outbound),
            health,
            timeout: outbound.timeout,
        }
    }

    /// The TTL is always sent, because the Policy Service's default may differ from ours.
    pub async fn put(
        &self,
        original: MirroredRequest<'_>,
        attributes: &Attributes,
        ttl: Ttl,
    ) -> Result<(), Error> {
        let (detail, ttl) = (attributes.as_json(), ttl.seconds());
        let body = format!(r#"{{"user_detail":{detail},"ttl":{ttl}}}"#);
        self.call(Method::PUT, original, body).await.map(drop)
    }

    /// Returns whether the Policy Service had a record.
    pub async fn delete(&self, original: MirroredRequest<'_>) -> Result<bool, Error> {
        let deleted = self.call(Method::DELETE, original, String::new()).await;
        Ok(none_if_not_found(deleted)?.is_some())
    }

    pub async fn get(
        &self,
        original: MirroredRequest<'_>,
    ) -> Result<Option<Response<Bytes>>, Error> {
        none_if_not_found(self.call(Method::GET, original, String::new()).await)
    }

    async fn call(
        &self,
        method: Method,
        original: MirroredRequest<'_>,
        body: String,
    ) -> Result<Response<Bytes>, Error> {
        let timeout = timeouts::mirrored_call(original.deadline);
        // A timeout polls its future once even if it is zero, which could send a write.
        if timeout.is_zero() {
            return Err(Error::OutOfTime);
        }
        let has_fair_share = timeouts::has_fair_share(original.deadline, self.timeout);
        let span = Span::for_dependency("upstream");
        let exchange = tokio::time::timeout(timeout, self.exchange(method, original, body, &span));
        let result = match exchange.await {
            Ok(result) => result,
            Err(_) if has_fair_share => Err(Unreachable(
                "no answer within three quarters of SIDECAR_TIMEOUT".into(),
            )),
            Err(_) => return Err(Error::OutOfTime),
        };
        let (error, cause) = match result {
            Ok(response)
                if response.status().is_success() || response.status().is_client_error() =>
            {
                self.health.call_succeeded();
                span.end_with_status(response.status());
                if response.status().is_client_error() {
                    return Err(Error::Refused(response.into()));
                }
                return Ok(response);
            }
            Ok(response) if response.status() == StatusCode::LOOP_DETECTED => {
                (Error::Loop, Error::Loop.to_string())
            }
            Ok(response) => (
                Error::Unavailable,
                format!("it answered {}", response.status()),
            ),
            Err(Unreachable(cause)) => (Error::Unavailable, cause),
        };
        self.health.call_failed(&cause);
        Err(error)
    }

    async fn exchange(
        &self,
        method: Method,
        original: MirroredRequest<'_>,
        body: String,
        span: &Span,
    ) -> Result<Response<Bytes>, Unreachable> {
        let mut headers = select_headers(original.headers, REQUEST_HEADERS);
        headers.insert(MIRRORED, HeaderValue::from_static("true"));
        headers.insert(CORRELATION_ID, original.correlation_id.clone());
        span.inject_headers(&mut headers);
        let url = format!("{}{}", self.upstream, &original.path[1..]).parse();

        let mut request = Request::new(Bytes::from(body));
        *request.uri_mut() = url.map_err(|_| Unreachable("the path is too long".into()))?;
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        let (mut head, body) = self.fetcher.send(request).await?.into_parts();
        let body = self.fetcher.read(body, MAX_RESPONSE_BYTES).await?;
        head.headers = select_headers(&head.headers, RESPONSE_HEADERS);
        let via = HeaderValue::from_static("1.1 policy-sidecar");
        head.headers.insert(header::VIA, via);
        Ok(Response::from_parts(head, body.bytes.into()))
    }
}

fn select_headers(headers: &HeaderMap, names: [&str; 3]) -> HeaderMap {
    let wanted = headers
        .iter()
        .filter(|(name, _)| names.contains(&name.as_str()));
    wanted
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

fn none_if_not_found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Refused(response)) if response.status() == StatusCode::NOT_FOUND => Ok(None),
        result => result.map(Some),
    }
}
