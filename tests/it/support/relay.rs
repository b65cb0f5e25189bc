//! A TCP relay to a loopback port, which breaks as a test says.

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
pub enum Harm {
    /// Connections are closed, the new ones too.
    Refuse,
    /// Bytes vanish. A connection that lost any stays open and silent for good.
    BlackHole,
    /// What the server sends waits this long, or until the harm changes, and then meets that one.
    Delay(Duration),
    /// A reply with this word in it waits until the harm changes.
    HoldAt(&'static str),
}

/// Which connections to Redis are harmed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    All,
    Commands,
    Tracking,
}

type Condition = Option<(Harm, Lane)>;

pub struct Relay {
    pub port: u16,
    condition: watch::Sender<Condition>,
    open: Arc<Mutex<Vec<Weak<Connection>>>>,
    server: JoinHandle<()>,
}

impl Relay {
    /// With a certificate, clients speak TLS to the relay.
    pub fn start(target: u16, certificate: Option<&Certificate>) -> Self {
        let listener = RUNTIME
            .block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
            .unwrap();
        let port = listener.local_addr().unwrap().port();
        let tls = certificate.map(|certificate| TlsAcceptor::from(certificate.server_config()));
        let (condition, watched) = watch::channel(None);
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
            condition,
            open,
            server,
        }
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://127.0.0.1:{}", self.port)
    }

    pub fn harm(&self, harm: Harm, lane: Lane) {
        self.condition.send_replace(Some((harm, lane)));
    }

    /// For good, so that bytes which the relay has yet to read are lost even if it heals first.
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

    pub fn heal(&self) {
        self.condition.send_replace(None);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.server.abort();
    }
}

struct Connection {
    condition: watch::Receiver<Condition>,
    is_tracking: AtomicBool,
    is_dead: AtomicBool,
    is_holding: AtomicBool,
}

fn holds(bytes: &[u8], word: &[u8]) -> bool {
    bytes.windows(word.len()).any(|window| window == word)
}

impl Connection {
    fn new(condition: watch::Receiver<Condition>) -> Self {
        Self {
            condition,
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
            () = self.until(|harm| harm == Some(Harm::Refuse)) => Ok(()),
            ended = self.copy(from_client, to_server, false) => ended,
            ended = self.copy(from_server, to_client, true) => ended,
        }
    }

    fn harm(&self, condition: Condition) -> Option<Harm> {
        let own = if self.is_tracking.load(SeqCst) {
            Lane::Tracking
        } else {
            Lane::Commands
        };
        let (harm, lane) = condition?;
        [Lane::All, own].contains(&lane).then_some(harm)
    }

    async fn until(&self, wanted: impl Fn(Option<Harm>) -> bool) {
        let mut condition = self.condition.clone();
        let _ = condition
            .wait_for(|&condition| wanted(self.harm(condition)))
            .await;
    }

    fn harm_now(&self) -> Option<Harm> {
        self.harm(*self.condition.borrow())
    }

    async fn hold(&self, reply: &[u8]) {
        let harm = self.harm_now();
        let delay = match harm {
            Some(Harm::Delay(delay)) => delay,
            Some(Harm::HoldAt(word)) if holds(reply, word.as_bytes()) => super::WAIT_LIMIT,
            _ => return,
        };
        self.is_holding.store(true, SeqCst);
        let _ = tokio::time::timeout(delay, self.until(|now| now != harm)).await;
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
            if !is_reply && holds(bytes, b"\r\nTRACKING\r\n") {
                self.is_tracking.store(true, SeqCst);
            }
            if is_reply {
                self.hold(bytes).await;
            }
            match self.harm_now() {
                Some(Harm::Refuse) => break,
                Some(Harm::BlackHole) => self.is_dead.store(true, SeqCst),
                Some(Harm::Delay(_) | Harm::HoldAt(_)) | None => {}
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

    /// What the client gets of a reply that is being held when the condition changes.
    async fn delivered_after(next: Condition) -> Vec<u8> {
        let (condition, watched) = watch::channel(Some((Harm::Delay(WAIT_LIMIT), Lane::All)));
        let connection = Connection::new(watched);
        let mut delivered = Vec::new();
        let mut copy = Box::pin(connection.copy(&b"reply"[..], &mut delivered, true));
        assert!((&mut copy).now_or_never().is_none());
        condition.send_replace(next);
        copy.await.unwrap();
        delivered
    }

    #[tokio::test]
    async fn a_held_reply_meets_the_harm_that_follows() {
        for harm in [Harm::Refuse, Harm::BlackHole] {
            let delivered = delivered_after(Some((harm, Lane::All))).await;
            assert_eq!(delivered, b"", "{harm:?}");
        }
        assert_eq!(delivered_after(None).await, b"reply");
    }
}
