//! Serves one connection, from its handshake to its close.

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
    activity::Activity,
    unreadable,
    watched::{WatchedBody, WatchedSocket},
};
use crate::{
    api::{Failure, Handler, Peer, reply},
    ops::RequestIds,
    proxy::Remote,
    task::yield_to_ready_tasks,
};

const MAX_HEAD_BYTES: usize = 64 * 1024;
const LINGER_BUFFER_BYTES: usize = 16 * 1024;
const LINGER_SILENCE: Duration = Duration::from_secs(5);
const LINGER_TOTAL: Duration = Duration::from_secs(30);

/// Carries all of one listener's connections.
pub(super) struct Carrier<H> {
    pub handler: H,
    http: http1::Builder,
    tls: Option<TlsAcceptor>,
    pub draining: AtomicBool,
    /// Newcomers are waiting, so each reply ends its connection and frees a seat at no one's cost.
    pub crowded: AtomicBool,
}

impl<H: Handler> Carrier<H> {
    pub fn new(handler: H, tls: Option<TlsAcceptor>) -> Self {
        let mut http = http1::Builder::new();
        // The buffers are no larger than a head needs, since every stalled stream fills them.
        http.max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_HEAD_BYTES)
            .header_read_timeout(None);
        Self {
            handler,
            http,
            tls,
            draining: AtomicBool::new(false),
            crowded: AtomicBool::new(false),
        }
    }

    pub async fn serve(&self, socket: TcpStream, ip: IpAddr, activity: &Arc<Activity>) {
        let Some(tls) = &self.tls else {
            return self
                .speak_http(socket, Remote { ip, tls: false }, activity)
                .await;
        };
        // Boxed, so that plain connections do not pay for its size.
        Box::pin(async {
            activity.handshake_began();
            match tls.accept(socket).await {
                Ok(socket) => {
                    activity.handshake_ended();
                    self.speak_http(socket, Remote { ip, tls: true }, activity)
                        .await;
                }
                Err(error) => {
                    tracing::debug!(%ip, %error, "TLS handshake failed");
                    // A probe that only connects ends in another kind.
                    if error.kind() == io::ErrorKind::InvalidData {
                        self.refuse(&Failure::Handshake, &[]);
                    }
                }
            }
        })
        .await;
    }

    async fn speak_http<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        mut socket: S,
        remote: Remote,
        activity: &Arc<Activity>,
    ) {
        let had_body = AtomicBool::new(false);
        let service = service_fn(|request: Request<Incoming>| {
            activity.request_began();
            had_body.store(!request.body().is_end_stream(), Relaxed);
            self.answer(request, remote, activity)
        });
        let watched = TokioIo::new(WatchedSocket {
            socket: &mut socket,
            activity,
        });
        let refusal = {
            let mut connection = self.http.serve_connection(watched, service);
            match (&mut connection).await {
                Err(error) => match unreadable::reason(&error) {
                    Some(failure) => Some(self.refuse(failure, &connection.into_parts().read_buf)),
                    None => return,
                },
                // If we close early, the unread bytes may be a pipelined request.
                Ok(()) if remote.tls || had_body.load(Relaxed) || self.is_closing_early() => None,
                Ok(()) => return,
            }
        };
        activity.closing_began();
        let _ = Box::pin(timeout(LINGER_TOTAL, close_gently(socket, refusal))).await;
    }

    fn is_closing_early(&self) -> bool {
        self.draining.load(Relaxed) || self.crowded.load(Relaxed)
    }

    /// Accounts for a request that hyper could not read, and returns the whole reply to it.
    fn refuse(&self, failure: &Failure, head: &[u8]) -> String {
        let ids = RequestIds::of(&HeaderMap::new());
        self.handler.note_unreadable(failure, head, &ids);
        unreadable::reply(failure, &ids)
    }

    /// Giving way makes the connections that are ready move in step: all read, all are answered,
    /// all write. That keeps each step's code in the CPU's caches, and wakes their client once.
    async fn answer(
        &self,
        request: Request<Incoming>,
        remote: Remote,
        activity: &Arc<Activity>,
    ) -> Result<Response<WatchedBody<reply::Body>>, Infallible> {
        yield_to_ready_tasks().await;
        let auth_state = activity.auth_state.clone();
        let mut reply = self
            .handler
            .handle(request, Peer { remote, auth_state })
            .await;
        if let reply::Body::Proxied(download) = reply.body()
            && let Some(upload) = download.open_upload()
        {
            activity.reply_during(upload);
        }
        yield_to_ready_tasks().await;
        if self.is_closing_early() {
            reply
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(reply.map(|body| WatchedBody {
            body,
            activity: activity.clone(),
        }))
    }
}

/// Closing on unread bytes sends a reset, which can destroy the reply before the client reads it.
async fn close_gently<S: AsyncRead + AsyncWrite + Unpin>(
    mut socket: S,
    refusal: Option<String>,
) -> io::Result<()> {
    if let Some(reply) = refusal {
        socket.write_all(reply.as_bytes()).await?;
    }
    socket.shutdown().await?;
    let mut discarded = vec![0; LINGER_BUFFER_BYTES];
    while timeout(LINGER_SILENCE, socket.read(&mut discarded)).await?? > 0 {}
    Ok(())
}
