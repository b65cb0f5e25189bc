//! The reverse proxy. It forwards every request that the sidecar does not serve itself to the
//! Policy Service ("upstream"), and streams the bodies in both directions.

mod headers;
mod streams;

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::{Duration, Instant},
};

pub use headers::Remote;
use headers::Rewriter;
use http::{HeaderValue, Method, Request, Response, Uri, Version, header, request};
use hyper::body::{Body, Incoming};
pub use streams::{OpenUpload, ProxiedBody};
use streams::{Upload, UploadBody};

use crate::{
    config,
    ops::{Dependency, RequestIds, Span},
    outbound::{IDLE_TIMEOUT, Outbound, Pool, SendError},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the request's target must be a path; CONNECT and OPTIONS * are not forwarded")]
    NotAPath,
    #[error(
        "the request has been through this sidecar before: SIDECAR_UPSTREAM_URL leads back to it"
    )]
    Loop,
    #[error("the request's body stopped arriving")]
    UploadStalled,
    #[error("the request's body was cut short or malformed")]
    UploadBroken,
    #[error("the Policy Service is unreachable, or sent no valid response")]
    Unreachable,
    #[error("the Policy Service did not respond in time (SIDECAR_UPSTREAM_TIMEOUT)")]
    TimedOut,
}

pub struct Proxy {
    pool: Pool<UploadBody>,
    upstream: Uri,
    rewriter: Rewriter,
    /// How long a request may go without progress.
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
    ) -> Result<Response<ProxiedBody>, Error> {
        let (mut head, body) = request.into_parts();
        if self.rewriter.is_loop(&head.headers) {
            return Err(Error::Loop);
        }
        // Even if its target is a path, hyper would send it as a request for a tunnel.
        if head.method == Method::CONNECT {
            return Err(Error::NotAPath);
        }
        let is_streamed = body.size_hint().exact().is_none();
        self.rewriter
            .rewrite_request(&mut head.headers, is_streamed, remote, ids);
        head.uri = path_and_query(&head.uri).ok_or(Error::NotAPath)?;
        head.version = Version::HTTP_11;
        let span = Span::for_dependency("upstream");
        span.inject_headers(&mut head.headers);

        let upload = (!body.is_end_stream()).then(|| Upload::new(body));
        let pending = pin!(self.send(head, upload.clone()));
        let response = self.await_response(pending, upload.as_deref()).await?;
        let (mut head, body) = response.into_parts();
        span.end_with_status(head.status);
        head.version = Version::HTTP_11;
        self.rewriter.rewrite_response(&mut head.headers);

        let is_upload_rejected =
            !head.status.is_success() && upload.as_ref().is_some_and(|it| !it.is_finished());
        if is_upload_rejected {
            // The rest of the body is discarded, so the client cannot reuse its connection.
            head.headers
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let body = ProxiedBody::new(body, self.timeout, upload, is_upload_rejected);
        Ok(Response::from_parts(head, body))
    }

    /// Only a request with a safe method and no body may be retried.
    fn send(
        &self,
        head: request::Parts,
        upload: Option<Arc<Upload>>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> {
        let retry = (head.method.is_safe() && upload.is_none())
            .then(|| Request::from_parts(head.clone(), UploadBody(None)));
        let request = Request::from_parts(head, UploadBody(upload));
        self.pool.send(&self.upstream, request, retry)
    }

    /// Waits for the response's head. The timeout restarts whenever the upload makes progress.
    /// A failure that the client may have caused does not mark upstream as down.
    async fn await_response(
        &self,
        mut pending: Pin<&mut impl Future<Output = Result<Response<Incoming>, SendError>>>,
        upload: Option<&Upload>,
    ) -> Result<Response<Incoming>, Error> {
        let mut since = Instant::now();
        loop {
            match tokio::time::timeout_at((since + self.timeout).into(), &mut pending).await {
                Ok(Ok(response)) => {
                    self.health.call_succeeded();
                    return Ok(response);
                }
                Ok(Err(_)) if upload.is_some_and(Upload::is_broken) => {
                    return Err(Error::UploadBroken);
                }
                Ok(Err(error)) => {
                    // Upstream may have closed the connection because the client was too slow.
                    if !upload.is_some_and(Upload::is_awaiting_client) {
                        self.health.call_failed(&error);
                    }
                    return Err(Error::Unreachable);
                }
                Err(_) => match upload {
                    Some(upload) if upload.last_progress() > since => {
                        since = upload.last_progress();
                    }
                    Some(upload) if upload.is_awaiting_client() => {
                        return Err(Error::UploadStalled);
                    }
                    _ => {
                        self.health
                            .call_failed(&"no response within SIDECAR_UPSTREAM_TIMEOUT");
                        return Err(Error::TimedOut);
                    }
                },
            }
        }
    }
}

/// Drops any scheme and host from a request's target, so that no request can choose its server.
fn path_and_query(target: &Uri) -> Option<Uri> {
    let kept = target.path_and_query()?;
    kept.path().starts_with('/').then(|| kept.clone().into())
}
