//! While moving in, the Policy Service's own store is kept in step with ours.

use std::{sync::Arc, time::Instant};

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

/// On each mirrored call, so that a sidecar which is handed one can refuse it.
pub const MIRRORED: HeaderName = HeaderName::from_static("policy-sidecar-mirrored");

const PASSED_UP: [&str; 3] = ["authorization", "data-partition-id", "x-user-id"];
const PASSED_DOWN: [&str; 3] = ["content-type", "retry-after", "www-authenticate"];
const MAX_ANSWER_BYTES: usize = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Upstream's 4xx, to be passed on.
    #[error("the Policy Service refused the call with {}", .0.status())]
    Refused(Box<Response<Bytes>>),
    #[error("the Policy Service, to which writes are mirrored, is unavailable")]
    Unavailable,
    #[error(
        "SIDECAR_UPSTREAM_URL leads back to a sidecar, as a gateway does; to mirror writes, it must name the Policy Service's own Service"
    )]
    Loop,
}

/// An admin's request, as it came.
#[derive(Clone, Copy)]
pub struct AdminRequest<'a> {
    pub path: &'a str,
    pub headers: &'a HeaderMap,
    pub correlation_id: &'a HeaderValue,
    pub deadline: Instant,
}

pub struct Mirror {
    upstream: Uri,
    fetcher: Fetcher,
    health: Arc<Dependency>,
}

impl Mirror {
    pub fn new(upstream: &Uri, outbound: &Outbound, health: Arc<Dependency>) -> Self {
        Self {
            upstream: upstream.clone(),
            fetcher: Fetcher::new(outbound),
            health,
        }
    }

    /// The life is spelt out, as upstream's default may not be ours.
    pub async fn put(
        &self,
        original: AdminRequest<'_>,
        attributes: &Attributes,
        ttl: Ttl,
    ) -> Result<(), Error> {
        let (detail, ttl) = (attributes.as_json(), ttl.seconds());
        let body = format!(r#"{{"user_detail":{detail},"ttl":{ttl}}}"#);
        self.call(Method::PUT, original, body).await.map(drop)
    }

    /// Whether upstream held a record.
    pub async fn delete(&self, original: AdminRequest<'_>) -> Result<bool, Error> {
        let deleted = self.call(Method::DELETE, original, String::new()).await;
        Ok(unless_absent(deleted)?.is_some())
    }

    pub async fn get(&self, original: AdminRequest<'_>) -> Result<Option<Response<Bytes>>, Error> {
        unless_absent(self.call(Method::GET, original, String::new()).await)
    }

    async fn call(
        &self,
        method: Method,
        original: AdminRequest<'_>,
        body: String,
    ) -> Result<Response<Bytes>, Error> {
        let span = Span::for_dependency("upstream");
        let patience = timeouts::mirrored_call(original.deadline);
        let exchange = tokio::time::timeout(patience, self.exchange(method, original, body, &span));
        let late = |_| Unreachable("no answer within three quarters of SIDECAR_TIMEOUT".into());
        let (error, cause) = match exchange.await.map_err(late).flatten() {
            Ok(answer) if answer.status().is_success() || answer.status().is_client_error() => {
                self.health.call_succeeded();
                span.end_with_status(answer.status());
                return match answer.status().is_success() {
                    true => Ok(answer),
                    false => Err(Error::Refused(answer.into())),
                };
            }
            Ok(answer) if answer.status() == StatusCode::LOOP_DETECTED => {
                (Error::Loop, Error::Loop.to_string())
            }
            Ok(answer) => (
                Error::Unavailable,
                format!("it answered {}", answer.status()),
            ),
            Err(Unreachable(cause)) => (Error::Unavailable, cause),
        };
        self.health.call_failed(&cause);
        Err(error)
    }

    async fn exchange(
        &self,
        method: Method,
        original: AdminRequest<'_>,
        body: String,
        span: &Span,
    ) -> Result<Response<Bytes>, Unreachable> {
        let mut headers = picked(original.headers, PASSED_UP);
        headers.insert(MIRRORED, HeaderValue::from_static("true"));
        headers.insert(CORRELATION_ID, original.correlation_id.clone());
        span.inject_headers(&mut headers);
        let url = format!("{}{}", self.upstream, &original.path[1..]).parse();

        let mut request = Request::new(Bytes::from(body));
        *request.uri_mut() = url.map_err(|_| Unreachable("the path is too long".into()))?;
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        let (mut head, body) = self.fetcher.send(request).await?.into_parts();
        let answer = self.fetcher.read(body, MAX_ANSWER_BYTES).await?;
        head.headers = picked(&head.headers, PASSED_DOWN);
        let via = HeaderValue::from_static("1.1 policy-sidecar");
        head.headers.insert(header::VIA, via);
        Ok(Response::from_parts(head, answer.bytes.into()))
    }
}

fn picked(headers: &HeaderMap, names: [&str; 3]) -> HeaderMap {
    let wanted = headers
        .iter()
        .filter(|(name, _)| names.contains(&name.as_str()));
    wanted
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

fn unless_absent<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Refused(answer)) if answer.status() == StatusCode::NOT_FOUND => Ok(None),
        result => result.map(Some),
    }
}
