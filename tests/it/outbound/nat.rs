//! A TCP relay that can drop its connections as a restarted NAT does: the client is not told, and
//! finds out only when it next sends on one.

use std::{io, net::Ipv4Addr, sync::Arc, time::Duration};

use socket2::SockRef;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::{JoinHandle, JoinSet},
};

use crate::support::RUNTIME;

/// What a client sees when it sends on a dead connection.
#[derive(Clone, Copy, Debug)]
pub enum FailureMode {
    Silence,
    Reset,
}

#[derive(Default)]
struct NatState {
    accepted: usize,
    /// Requests are held until this many more have arrived, so that each needs its own connection.
    requests_to_await: usize,
    /// The first this many connections are dead, and fail in this way.
    dead: Option<(usize, FailureMode)>,
    dead_connections_used: usize,
}

pub struct Nat {
    pub url: String,
    state: Arc<watch::Sender<NatState>>,
    server: JoinHandle<()>,
}

impl Nat {
    pub fn in_front_of(target_url: &str) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let listener = RUNTIME.block_on(listener).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(watch::Sender::new(NatState::default()));
        let shared = state.clone();
        let target = super::port_in(target_url);
        let server = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let number = shared.borrow().accepted;
                shared.send_modify(|state| state.accepted += 1);
                connections.spawn(relay(client, number, target, shared.clone()));
            }
        });
        Self { url, state, server }
    }

    /// Runs `count` calls at once, so that the client pools that many connections, and then makes
    /// every connection dead.
    pub fn fill_pool_and_kill(&self, count: usize, mode: FailureMode, call: impl Fn(usize) + Sync) {
        self.state
            .send_modify(|state| state.requests_to_await = count);
        std::thread::scope(|threads| {
            for number in 0..count {
                let call = &call;
                threads.spawn(move || call(number));
            }
        });
        self.state.send_modify(|state| {
            state.dead = Some((state.accepted, mode));
            state.dead_connections_used = 0;
        });
    }

    pub fn dead_connections_used(&self) -> usize {
        self.state.borrow().dead_connections_used
    }
}

impl Drop for Nat {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn relay(
    mut client: TcpStream,
    number: usize,
    target: u16,
    state: Arc<watch::Sender<NatState>>,
) -> io::Result<()> {
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await?;
    let (mut request, mut reply) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let mode = loop {
        let length = tokio::select! {
            length = client.read(&mut request) => length?,
            length = server.read(&mut reply) => match length? {
                0 => return Ok(()),
                length => {
                    client.write_all(&reply[..length]).await?;
                    continue;
                }
            },
        };
        let dead = state.borrow().dead;
        match dead {
            _ if length == 0 => return Ok(()),
            Some((before, mode)) if number < before => break mode,
            _ => state.send_modify(|state| {
                state.requests_to_await = state.requests_to_await.saturating_sub(1)
            }),
        }
        let _ = state
            .subscribe()
            .wait_for(|it| it.requests_to_await == 0)
            .await;
        server.write_all(&request[..length]).await?;
    };
    state.send_modify(|state| state.dead_connections_used += 1);
    match mode {
        FailureMode::Reset => SockRef::from(&client).set_linger(Some(Duration::ZERO)),
        FailureMode::Silence => tokio::io::copy(&mut client, &mut tokio::io::sink())
            .await
            .map(drop),
    }
}
