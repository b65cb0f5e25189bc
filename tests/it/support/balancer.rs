//! A round-robin TCP load balancer over loopback ports, which stands in for a Kubernetes Service.

use std::{
    collections::VecDeque,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    task::{JoinHandle, JoinSet},
};

use super::RUNTIME;

pub struct Balancer {
    pub address: SocketAddr,
    ports: Arc<Mutex<VecDeque<u16>>>,
    server: JoinHandle<()>,
}

impl Balancer {
    pub fn start(ports: &[u16]) -> Self {
        Self::start_at((Ipv4Addr::LOCALHOST, 0).into(), ports)
    }

    pub fn start_at(address: SocketAddr, ports: &[u16]) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind(address)).unwrap();
        let ports = Arc::new(Mutex::new(VecDeque::from(ports.to_vec())));
        let address = listener.local_addr().unwrap();
        let backends = ports.clone();
        let next = move || {
            let mut ports = backends.lock();
            ports.rotate_left(1);
            ports[ports.len() - 1]
        };
        let server = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut client, _)) = listener.accept().await {
                let port = next();
                connections.spawn(async move {
                    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
                    client.set_nodelay(true).and(server.set_nodelay(true))?;
                    tokio::io::copy_bidirectional(&mut client, &mut server).await
                });
            }
        });
        Self {
            address,
            ports,
            server,
        }
    }

    /// Sends all new connections to `port`. Open connections are not affected.
    pub fn point_at(&self, port: u16) {
        *self.ports.lock() = [port].into();
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        self.server.abort();
    }
}
