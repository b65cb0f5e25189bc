//! One listening socket: its accept loop, its share of the file descriptors, and its drain.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use socket2::{Domain, Socket, Type};
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};

use super::{connection::Carrier, seats::Seats, tls::Tls, wakefulness::Wakefulness};
use crate::{
    api::Handler,
    ops::{ListenerMetrics, RateLimiter},
    task::AbortOnDrop,
};

const BACKLOG: i32 = 4096;
const DEFAULT_MAX_CONNECTIONS: usize = 256;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(10);
/// A request may be on its way down an idle connection when the drain begins.
const DRAIN_GRACE: Duration = Duration::from_secs(1);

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
        // Accepted sockets inherit it, which saves a system call on each.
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
        let (acceptor, _reloader) = self.tls.map(Tls::start).unzip();
        let acceptor = Acceptor {
            carrier: Arc::new(Carrier::new(handler, acceptor)),
            seats: Seats::new(self.metrics),
            max_connections: self.max_connections,
        };
        let _sweeper = AbortOnDrop::spawn(sweep(acceptor.seats.clone()));
        let socket = TcpListener::from_std(self.socket)?;
        tokio::select! {
            biased;
            () = acceptor.accept_from(&socket) => {}
            () = shutdown => {}
        }
        acceptor.carrier.draining.store(true, Ordering::Relaxed);
        acceptor.take_backlog(socket.into_std()?);
        if tokio::time::timeout(drain_timeout, acceptor.drain())
            .await
            .is_err()
        {
            let connections = acceptor.seats.count();
            tracing::warn!(
                connections,
                "SIDECAR_DRAIN_TIMEOUT has passed; closing what is still open"
            );
            acceptor.seats.close_where(|_| true);
        }
        acceptor.carrier.handler.finish().await;
        Ok(())
    }
}

async fn sweep(seats: Arc<Seats>) {
    let mut wakefulness = Wakefulness::new();
    loop {
        let (now, awake_for) = wakefulness.sleep(SWEEP_EVERY).await;
        if awake_for >= SWEEP_EVERY {
            seats.close_where(|activity| activity.is_overdue(now));
        }
    }
}

struct Acceptor<H> {
    carrier: Arc<Carrier<H>>,
    seats: Arc<Seats>,
    max_connections: usize,
}

impl<H: Handler> Acceptor<H> {
    async fn accept_from(&self, socket: &TcpListener) {
        let complaints = RateLimiter::new(1, Duration::from_secs(60));
        // When the listener filled, if its backlog has not been empty since.
        let mut queue_since = None;
        loop {
            let accepted = match queue_since.and_then(|_| socket.accept().now_or_never()) {
                Some(accepted) => accepted,
                None => {
                    queue_since = None;
                    socket.accept().await
                }
            };
            match accepted {
                Ok((stream, peer)) => {
                    // In this order, a shutdown during the wait cannot drop the connection.
                    self.admit(stream, peer);
                    if self.is_overfull() {
                        self.make_room(*queue_since.get_or_insert_with(Instant::now))
                            .await;
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely the process is out of file descriptors.
                Err(error) => {
                    if complaints.try_acquire() {
                        tracing::warn!(%error, "cannot accept a connection");
                    }
                    self.seats.shed_one(Instant::now());
                    sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    fn is_overfull(&self) -> bool {
        self.seats.count() > self.max_connections
    }

    async fn make_room(&self, queue_since: Instant) {
        while self.is_overfull() {
            // The yield lets those just admitted read their requests, and the one shed free its socket.
            tokio::task::yield_now().await;
            if self.is_overfull() && !self.seats.shed_one(queue_since) {
                self.carrier.crowded.store(true, Ordering::Relaxed);
                sleep(RETRY_AFTER).await;
            }
        }
        self.carrier.crowded.store(false, Ordering::Relaxed);
    }

    fn admit(&self, stream: TcpStream, peer: SocketAddr) {
        let carrier = self.carrier.clone();
        self.seats.spawn(|seat| async move {
            carrier.serve(stream, peer.ip(), &seat.activity).await;
            drop(seat);
        });
    }

    /// To its client, a connection that the kernel has queued is already accepted.
    fn take_backlog(&self, socket: std::net::TcpListener) {
        for (stream, peer) in std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize) {
            if let Ok(stream) = stream
                .set_nonblocking(true)
                .and_then(|()| TcpStream::from_std(stream))
            {
                self.admit(stream, peer);
            }
        }
    }

    async fn drain(&self) {
        let mut wakefulness = Wakefulness::new();
        while self.seats.count() > 0 {
            let (now, awake_for) = wakefulness.sleep(RETRY_AFTER).await;
            if awake_for >= DRAIN_GRACE {
                self.seats
                    .close_where(|activity| activity.is_at_rest(now, DRAIN_GRACE));
            }
        }
    }
}
