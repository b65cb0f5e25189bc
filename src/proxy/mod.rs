//! Forwards every path that is not ours to the Policy Service, streaming both ways.

mod headers;
mod remote;
mod streams;

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderValue, Method, Request, Response, Uri, Version, header, request};
use hyper::body::{Body, Incoming};
pub use remote::Remote;
pub use streams::{Download, OpenUpload};
use streams::{Progress, Upload};

use self::headers::Rewriter;
use crate::{
    config,
    ops::{Dependency, RequestIds, Span},
    outbound::{IDLE_TIMEOUT, Outbound, Pool, SendError},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("only a request for a path is forwarded: not CONNECT, nor OPTIONS *")]
    NotAPath,
    #[error(
        "the request has been through this sidecar before: SIDECAR_UPSTREAM_URL leads back to it"
    )]
    Loop,
    #[error("the request's body stopped arriving")]
    UploadStalled,
    #[error("the request's body was cut short or malformed")]
    UploadBroken,
    #[error("the Policy Service is unreachable, or gave no valid reply")]
    Unreachable,
    #[error("the Policy Service did not answer in time")]
    TooSlow,
}

pub struct Proxy {
    pool: Pool<Upload>,
    upstream: Uri,
    rewriter: Rewriter,
    timeout: Duration,
    health: Arc<Dependency>,
}

impl Proxy {
    pub fn new(config: &config::Upstream, outbound: &Outbound, health: Arc<Dependency>) -> Self {
        let connector = outbound.connector(config.timeout);
        Self {
            pool: Pool::new(connector, config.timeout, IDLE_TIMEOUT),
            upstream: config.url.clone(),
            rewriter: Rewriter::new(&config.url),
            timeout: config.timeout,
            health,
        }
    }

    pub async fn forward(
        &self,
        request: Request<Incoming>,
        remote: Remote,
        ids: &RequestIds,
    ) -> Result<Response<Download>, Error> {
        let (mut head, body) = request.into_parts();
        if self.rewriter.has_seen(&head.headers) {
            return Err(Error::Loop);
        }
        // hyper would turn its path into a request for a tunnel.
        if head.method == Method::CONNECT {
            return Err(Error::NotAPath);
        }
        self.rewriter
            .prepare_request(&mut head, body.size_hint().exact().is_none(), remote, ids);
        head.uri = path_and_query(&head.uri).ok_or(Error::NotAPath)?;
        head.version = Version::HTTP_11;
        let span = Span::for_dependency("upstream");
        span.inject_headers(&mut head.headers);

        let progress = (!body.is_end_stream()).then(|| Progress::of(body));
        let exchange = pin!(self.send(head, progress.clone()));
        let (mut head, body) = self
            .await_reply(exchange, progress.as_deref())
            .await?
            .into_parts();
        span.end_with_status(head.status);
        head.version = Version::HTTP_11;
        self.rewriter.prepare_reply(&mut head.headers);

        // Upstream has refused the rest of the upload, so the client must not send another after it.
        let refused = progress
            .clone()
            .filter(|progress| !head.status.is_success() && progress.is_unfinished());
        if refused.is_some() {
            head.headers
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(Response::from_parts(
            head,
            Download::new(body, self.timeout, refused).beside(progress),
        ))
    }

    /// Only a request that changes nothing may be sent again.
    fn send(
        &self,
        head: request::Parts,
        progress: Option<Arc<Progress>>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> {
        let spare = (head.method.is_safe() && progress.is_none())
            .then(|| Request::from_parts(head.clone(), Upload(None)));
        let request = Request::from_parts(head, Upload(progress));
        self.pool.send(&self.upstream, request, spare)
    }

    /// The timeout counts from the upload's last progress, so a long one is not cut short.
    async fn await_reply(
        &self,
        mut exchange: Pin<&mut impl Future<Output = Result<Response<Incoming>, SendError>>>,
        progress: Option<&Progress>,
    ) -> Result<Response<Incoming>, Error> {
        let mut since = Instant::now();
        loop {
            match tokio::time::timeout_at((since + self.timeout).into(), &mut exchange).await {
                Ok(Ok(response)) => {
                    self.health.call_succeeded();
                    return Ok(response);
                }
                Ok(Err(_)) if progress.is_some_and(Progress::is_broken) => {
                    return Err(Error::UploadBroken);
                }
                Ok(Err(error)) => {
                    // Upstream may hang up on a client that keeps it waiting.
                    if !progress.is_some_and(Progress::awaits_client) {
                        self.health.call_failed(&error);
                    }
                    return Err(Error::Unreachable);
                }
                Err(_) => match progress {
                    Some(progress) if progress.latest() > since => since = progress.latest(),
                    Some(progress) if progress.awaits_client() => return Err(Error::UploadStalled),
                    _ => {
                        self.health
                            .call_failed(&"no answer within SIDECAR_UPSTREAM_TIMEOUT");
                        return Err(Error::TooSlow);
                    }
                },
            }
        }
    }
}

/// The rest of a target is dropped, so that no request can choose its host.
fn path_and_query(target: &Uri) -> Option<Uri> {
    let kept = target.path_and_query()?;
    kept.path().starts_with('/').then(|| kept.clone().into())
}
