//! A TCP relay to a loopback port, with which a test injects network faults.

use std::{
    net::Ipv4Addr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;

use super::{Certificate, RUNTIME};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NetworkFault {
    /// Open connections are closed, and so is each new one.
    Refuse,
    /// Bytes are dropped. A connection that has lost any stays open, but never delivers data again.
    BlackHole,
    /// The server's replies are delayed this long. If the fault changes first, the new one applies to them.
    Delay(Duration),
    /// A reply that contains this text is held until the fault changes.
    HoldAt(&'static str),
}

/// Selects the connections that a fault applies to. `Tracking` is the Redis connection that has
/// sent `CLIENT TRACKING`, and `Commands` is every other connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultScope {
    All,
    Commands,
    Tracking,
}

type ActiveFault = Option<(NetworkFault, FaultScope)>;

pub struct Relay {
    pub port: u16,
    active_fault: watch::Sender<ActiveFault>,
    open: Arc<Mutex<Vec<Weak<Connection>>>>,
    server: JoinHandle<()>,
}

impl Relay {
    /// With a certificate, the relay terminates TLS.
    pub fn start(target: u16, certificate: Option<&Certificate>) -> Self {
        let listener = RUNTIME
            .block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
            .unwrap();
        let port = listener.local_addr().unwrap().port();
        let tls = certificate.map(|certificate| TlsAcceptor::from(certificate.server_config()));
        let (active_fault, watched) = watch::channel(None);
        let open = Arc::new(Mutex::new(Vec::new()));
        let listed = open.clone();
        let server = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                let connection = Arc::new(Connection::new(watched.clone()));
                listed.lock().push(Arc::downgrade(&connection));
                let tls = tls.clone();
                connections.spawn(async move {
                    client.set_nodelay(true)?;
                    match tls {
                        Some(tls) => connection.relay(tls.accept(client).await?, target).await,
                        None => connection.relay(client, target).await,
                    }
                });
            }
        });
        Self {
            port,
            active_fault,
            open,
            server,
        }
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://127.0.0.1:{}", self.port)
    }

    /// Replaces any fault that is active.
    pub fn inject_fault(&self, fault: NetworkFault, scope: FaultScope) {
        self.active_fault.send_replace(Some((fault, scope)));
    }

    /// Makes every open connection drop all data from now on. Unlike [`NetworkFault::BlackHole`], this also
    /// loses bytes that the relay only reads after the fault is cleared.
    pub fn silence_open_connections(&self) {
        for connection in self.open.lock().iter().filter_map(Weak::upgrade) {
            connection.is_dead.store(true, SeqCst);
        }
    }

    #[track_caller]
    pub fn wait_until_holding(&self) {
        super::eventually("a reply is held", || {
            let open = self.open.lock();
            open.iter()
                .filter_map(Weak::upgrade)
                .any(|it| it.is_holding.load(SeqCst))
        });
    }

    pub fn clear_fault(&self) {
        self.active_fault.send_replace(None);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.server.abort();
    }
}

struct Connection {
    active_fault: watch::Receiver<ActiveFault>,
    is_tracking: AtomicBool,
    is_dead: AtomicBool,
    is_holding: AtomicBool,
}

fn contains(bytes: &[u8], word: &[u8]) -> bool {
    bytes.windows(word.len()).any(|window| window == word)
}

impl Connection {
    fn new(active_fault: watch::Receiver<ActiveFault>) -> Self {
        Self {
            active_fault,
            is_tracking: AtomicBool::new(false),
            is_dead: AtomicBool::new(false),
            is_holding: AtomicBool::new(false),
        }
    }

    async fn relay(&self, client: impl AsyncRead + AsyncWrite, target: u16) -> std::io::Result<()> {
        let server = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await?;
        server.set_nodelay(true)?;
        let (from_client, to_client) = tokio::io::split(client);
        let (from_server, to_server) = server.into_split();
        tokio::select! {
            biased;
            () = self.wait_for_fault(|fault| fault == Some(NetworkFault::Refuse)) => Ok(()),
            ended = self.copy(from_client, to_server, false) => ended,
            ended = self.copy(from_server, to_client, true) => ended,
        }
    }

    fn applicable_fault(&self, active_fault: ActiveFault) -> Option<NetworkFault> {
        let own = if self.is_tracking.load(SeqCst) {
            FaultScope::Tracking
        } else {
            FaultScope::Commands
        };
        let (fault, scope) = active_fault?;
        [FaultScope::All, own].contains(&scope).then_some(fault)
    }

    async fn wait_for_fault(&self, wanted: impl Fn(Option<NetworkFault>) -> bool) {
        let mut active_fault = self.active_fault.clone();
        let _ = active_fault
            .wait_for(|&active_fault| wanted(self.applicable_fault(active_fault)))
            .await;
    }

    fn current_fault(&self) -> Option<NetworkFault> {
        self.applicable_fault(*self.active_fault.borrow())
    }

    async fn hold(&self, reply: &[u8]) {
        let fault = self.current_fault();
        let delay = match fault {
            Some(NetworkFault::Delay(delay)) => delay,
            Some(NetworkFault::HoldAt(word)) if contains(reply, word.as_bytes()) => {
                super::WAIT_LIMIT
            }
            _ => return,
        };
        self.is_holding.store(true, SeqCst);
        let _ = tokio::time::timeout(delay, self.wait_for_fault(|now| now != fault)).await;
        self.is_holding.store(false, SeqCst);
    }

    async fn copy(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        is_reply: bool,
    ) -> std::io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while let length @ 1.. = from.read(&mut buffer).await? {
            let bytes = &buffer[..length];
            if !is_reply && contains(bytes, b"\r\nTRACKING\r\n") {
                self.is_tracking.store(true, SeqCst);
            }
            if is_reply {
                self.hold(bytes).await;
            }
            match self.current_fault() {
                Some(NetworkFault::Refuse) => break,
                Some(NetworkFault::BlackHole) => self.is_dead.store(true, SeqCst),
                Some(NetworkFault::Delay(_) | NetworkFault::HoldAt(_)) | None => {}
            }
            if !self.is_dead.load(SeqCst) {
                to.write_all(bytes).await?;
                to.flush().await?;
            }
        }
        Ok(())
    }
}

mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::support::WAIT_LIMIT;

    /// Returns what the client receives of a held reply, after the fault changes to `next`.
    async fn delivered_after(next: ActiveFault) -> Vec<u8> {
        let (active_fault, watched) =
            watch::channel(Some((NetworkFault::Delay(WAIT_LIMIT), FaultScope::All)));
        let connection = Connection::new(watched);
        let mut delivered = Vec::new();
        let mut copy = Box::pin(connection.copy(&b"reply"[..], &mut delivered, true));
        assert!((&mut copy).now_or_never().is_none());
        active_fault.send_replace(next);
        copy.await.unwrap();
        delivered
    }

    #[tokio::test]
    async fn the_next_fault_applies_to_a_held_reply() {
        for fault in [NetworkFault::Refuse, NetworkFault::BlackHole] {
            let delivered = delivered_after(Some((fault, FaultScope::All))).await;
            assert_eq!(delivered, b"", "{fault:?}");
        }
        assert_eq!(delivered_after(None).await, b"reply");
    }
}
