//! One listening socket: its accept loop, its connection limit, its timeouts and its drain at
//! shutdown.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use socket2::{Domain, Socket, Type};
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

use super::{
    activity::Activity, connection::HttpServer, large_requests::LargeRequests,
    table::ConnectionTable, tls::Tls,
};
use crate::{
    api::Handler,
    ops::{ListenerMetrics, RateLimiter},
    task::AbortOnDrop,
};

const BACKLOG: i32 = 4096;
const DEFAULT_MAX_CONNECTIONS: usize = 256;
const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long a drain keeps an idle connection open, because a request may be on its way.
const DRAIN_GRACE: Duration = Duration::from_secs(1);
/// A timer that is this late means that the process was frozen. CPU throttling pauses it for less.
const FREEZE_THRESHOLD: Duration = Duration::from_millis(500);
/// How long the process must run without a freeze before it closes connections as inactive.
const FREEZE_RECOVERY: Duration = Duration::from_secs(1);

pub struct Listener {
    socket: std::net::TcpListener,
    pub address: SocketAddr,
    pub tls: Option<Tls>,
    pub max_connections: usize,
    pub metrics: ListenerMetrics,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit this option, which saves a system call on each.
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        let socket = std::net::TcpListener::from(socket);
        let address = socket.local_addr()?;
        Ok(Self {
            socket,
            address,
            tls: None,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            metrics: ListenerMetrics::default(),
        })
    }

    /// Serves until `shutdown`, then lets the requests in flight finish for up to `drain_timeout`.
    pub async fn serve<H: Handler>(
        self,
        handler: H,
        shutdown: impl Future<Output = ()>,
        drain_timeout: Duration,
    ) -> io::Result<()> {
        let (tls, _reload_task) = self.tls.map(Tls::start).unzip();
        let large_requests = LargeRequests::new(self.metrics.shed.clone());
        let acceptor = Acceptor {
            server: Arc::new(HttpServer::new(handler, tls, large_requests)),
            table: ConnectionTable::new(self.metrics),
            max_connections: self.max_connections,
        };
        let _timeout_task = AbortOnDrop::spawn(close_inactive(
            acceptor.table.clone(),
            TIMEOUT_CHECK_INTERVAL,
            Activity::is_timed_out,
        ));
        let socket = TcpListener::from_std(self.socket)?;
        tokio::select! {
            biased;
            () = acceptor.accept_forever(&socket) => {}
            () = shutdown => {}
        }
        acceptor.server.is_draining.store(true, Relaxed);
        acceptor.accept_backlog(socket.into_std()?);
        if timeout(drain_timeout, acceptor.drain()).await.is_err() {
            tracing::warn!(
                connections = acceptor.table.count(),
                "SIDECAR_DRAIN_TIMEOUT has passed; closing what is still open"
            );
            acceptor.table.close_where(|_| true);
        }
        acceptor.server.handler.finish().await;
        Ok(())
    }
}

/// Every `interval`, closes the connections for which `is_inactive` is true. It pauses after the
/// process was frozen, because a connection then looks inactive even if a request is waiting on it.
async fn close_inactive(
    table: Arc<ConnectionTable>,
    interval: Duration,
    is_inactive: fn(&Activity, Instant) -> bool,
) {
    let mut running_since = Instant::now();
    let mut last_check = running_since;
    loop {
        sleep(interval).await;
        let now = Instant::now();
        if now - last_check > interval + FREEZE_THRESHOLD {
            running_since = now;
        }
        last_check = now;
        if now - running_since >= FREEZE_RECOVERY {
            table.close_where(|activity| is_inactive(activity, now));
        }
    }
}

struct Acceptor<H> {
    server: Arc<HttpServer<H>>,
    table: Arc<ConnectionTable>,
    max_connections: usize,
}

impl<H: Handler> Acceptor<H> {
    async fn accept_forever(&self, socket: &TcpListener) {
        let warning_limit = RateLimiter::new(1, Duration::from_secs(60));
        // This is set when the listener fills up, and cleared when the kernel's backlog is empty.
        let mut queued_since = None;
        loop {
            let accepted = match queued_since.and_then(|_| socket.accept().now_or_never()) {
                Some(accepted) => accepted,
                None => {
                    queued_since = None;
                    socket.accept().await
                }
            };
            match accepted {
                Ok((stream, peer)) => {
                    // Spawning first means that a shutdown during the wait cannot drop the stream.
                    self.spawn_connection(stream, peer);
                    if self.is_over_limit() {
                        let since = *queued_since.get_or_insert_with(Instant::now);
                        self.shed_to_limit(since).await;
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // The process has most likely run out of file descriptors.
                Err(error) => {
                    if warning_limit.try_acquire() {
                        tracing::warn!(%error, "cannot accept a connection");
                    }
                    self.table.shed_one(Instant::now());
                    sleep(POLL_INTERVAL).await;
                }
            }
        }
    }

    fn is_over_limit(&self) -> bool {
        self.table.count() > self.max_connections
    }

    /// Closes connections, or waits for them to end, until the listener is within its limit.
    async fn shed_to_limit(&self, queued_since: Instant) {
        while self.is_over_limit() {
            // This lets new connections read their requests, and closed ones release their sockets.
            tokio::task::yield_now().await;
            if self.is_over_limit() && !self.table.shed_one(queued_since) {
                self.server.is_full.store(true, Relaxed);
                sleep(POLL_INTERVAL).await;
            }
        }
        self.server.is_full.store(false, Relaxed);
    }

    fn spawn_connection(&self, stream: TcpStream, peer: SocketAddr) {
        let server = self.server.clone();
        self.table.spawn(|guard| async move {
            server.serve(stream, peer.ip(), &guard.activity).await;
            drop(guard);
        });
    }

    /// Serves the connections in the kernel's backlog, whose clients may have sent requests.
    fn accept_backlog(&self, socket: std::net::TcpListener) {
        for (stream, peer) in std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize) {
            if stream.set_nonblocking(true).is_ok()
                && let Ok(stream) = TcpStream::from_std(stream)
            {
                self.spawn_connection(stream, peer);
            }
        }
    }

    /// Closes idle connections, and waits for the others to end.
    async fn drain(&self) {
        let _idle_task = AbortOnDrop::spawn(close_inactive(
            self.table.clone(),
            POLL_INTERVAL,
            |activity, now| activity.is_idle_for(DRAIN_GRACE, now),
        ));
        while self.table.count() > 0 {
            sleep(POLL_INTERVAL).await;
        }
    }
}
