//! Serves HTTP/1 on one accepted connection, from its TLS handshake to its close.

use std::{
    convert::Infallible,
    io,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::{
    body::{Body, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

use super::{
    activity::{Activity, TrackedBody, TrackedSocket},
    large_requests::{LargeRequests, RequestSize},
    socket::SharedSocket,
    unreadable,
};
use crate::{
    api::{ApiError, Handler, Peer, reply},
    ops::RequestIds,
    proxy::Remote,
    task::yield_to_ready_tasks,
};

const MAX_HEAD_BYTES: usize = 64 * 1024;
const LINGER_BUFFER_BYTES: usize = 16 * 1024;
const LINGER_READ_TIMEOUT: Duration = Duration::from_secs(5);
const LINGER_TOTAL_TIMEOUT: Duration = Duration::from_secs(30);

/// The state that all of one listener's connections share.
pub(super) struct HttpServer<H> {
    pub handler: H,
    http: http1::Builder,
    tls: Option<TlsAcceptor>,
    large_requests: LargeRequests,
    pub is_draining: AtomicBool,
    /// Whether new connections are waiting because the listener is at its limit.
    pub is_full: AtomicBool,
}

impl<H: Handler> HttpServer<H> {
    pub fn new(handler: H, tls: Option<TlsAcceptor>, large_requests: LargeRequests) -> Self {
        let mut http = http1::Builder::new();
        // The buffers are no larger than a head needs, because every stalled stream fills them.
        // The listener enforces the head's timeout, which saves a timer for each request.
        http.max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_HEAD_BYTES)
            .header_read_timeout(None);
        Self {
            handler,
            http,
            tls,
            large_requests,
            is_draining: AtomicBool::new(false),
            is_full: AtomicBool::new(false),
        }
    }

    pub async fn serve(&self, socket: TcpStream, ip: IpAddr, activity: &Arc<Activity>) {
        let (socket, client) = SharedSocket::new(socket);
        let peer = Peer {
            remote: Remote {
                ip,
                tls: self.tls.is_some(),
            },
            client,
            auth_state: activity.auth_state.clone(),
        };
        let Some(tls) = &self.tls else {
            return self.serve_http(socket, &peer, activity).await;
        };
        // The TLS future is large, and boxing it keeps plain connections small.
        Box::pin(async {
            activity.handshake_began();
            match tls.accept(socket).await {
                Ok(socket) => {
                    activity.handshake_ended();
                    self.serve_http(socket, &peer, activity).await;
                }
                Err(error) => {
                    tracing::debug!(%ip, %error, "TLS handshake failed");
                    // A TCP health probe fails with another kind of error, and is not counted.
                    if error.kind() == io::ErrorKind::InvalidData {
                        self.reject(&ApiError::Handshake, &[]);
                    }
                }
            }
        })
        .await;
    }

    async fn serve_http<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        mut socket: S,
        peer: &Peer,
        activity: &Arc<Activity>,
    ) {
        let had_body = AtomicBool::new(false);
        let service = service_fn(|request: Request<Incoming>| {
            activity.request_began();
            had_body.store(!request.body().is_end_stream(), Relaxed);
            self.respond(request, peer, activity)
        });
        let tracked = TokioIo::new(TrackedSocket {
            socket: &mut socket,
            activity,
            large_requests: &self.large_requests,
            request_size: RequestSize::default(),
        });
        let error_response = {
            let mut connection = self.http.serve_connection(tracked, service);
            match (&mut connection).await {
                Err(error) => match unreadable::cause(&error) {
                    Some(error) => Some(self.reject(error, &connection.into_parts().read_buf)),
                    None => return,
                },
                // TLS needs a clean shutdown, and a body or a pipelined request may be unread.
                Ok(()) if peer.remote.tls || had_body.load(Relaxed) || self.is_closing_early() => {
                    None
                }
                Ok(()) => return,
            }
        };
        activity.closing_began();
        let _ = Box::pin(timeout(
            LINGER_TOTAL_TIMEOUT,
            lingering_close(socket, error_response),
        ))
        .await;
    }

    /// Whether each response should end its connection, which frees it without failing a request.
    fn is_closing_early(&self) -> bool {
        self.is_draining.load(Relaxed)
            || self.is_full.load(Relaxed)
            || self.large_requests.is_half_used()
    }

    /// Logs and counts a request that could not be parsed, and returns the raw response to it.
    fn reject(&self, error: &ApiError, head: &[u8]) -> String {
        let ids = RequestIds::from_headers(&HeaderMap::new());
        self.handler.on_unparsable(error, head, &ids);
        unreadable::response(error, &ids)
    }

    /// The two yields batch the work under load: every ready connection reads, all are handled, and
    /// all write. That keeps each step's code in the CPU cache, and wakes their client once.
    async fn respond(
        &self,
        request: Request<Incoming>,
        peer: &Peer,
        activity: &Arc<Activity>,
    ) -> Result<Response<TrackedBody<reply::Body>>, Infallible> {
        yield_to_ready_tasks().await;
        let mut response = self.handler.handle(request, peer.clone()).await;
        if let reply::Body::Proxied(download) = response.body()
            && let Some(upload) = download.open_upload()
        {
            activity.upload_continues(upload);
        }
        yield_to_ready_tasks().await;
        if self.is_closing_early() {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response.map(|body| TrackedBody {
            body,
            activity: activity.clone(),
        }))
    }
}

/// Sends `error_response`, if any, and then discards input until the client closes. Closing with
/// unread input sends a TCP reset, which can destroy the response before the client reads it.
async fn lingering_close<S: AsyncRead + AsyncWrite + Unpin>(
    mut socket: S,
    error_response: Option<String>,
) -> io::Result<()> {
    if let Some(response) = error_response {
        socket.write_all(response.as_bytes()).await?;
    }
    socket.shutdown().await?;
    let mut discarded = vec![0; LINGER_BUFFER_BYTES];
    while timeout(LINGER_READ_TIMEOUT, socket.read(&mut discarded)).await?? > 0 {}
    Ok(())
}
