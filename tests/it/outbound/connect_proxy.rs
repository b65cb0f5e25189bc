//! A `CONNECT` proxy for tests. It records each target, and connects to that port on loopback.

use std::{io, net::Ipv4Addr, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::{JoinHandle, JoinSet},
};

use super::port_in;
use crate::support::RUNTIME;

pub struct ConnectProxy {
    pub port: u16,
    targets: Arc<Mutex<Vec<String>>>,
    server: JoinHandle<()>,
}

impl ConnectProxy {
    /// `login` is the `USER:PASSWORD` that the proxy requires, if any.
    pub fn start(login: Option<&str>) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let listener = RUNTIME.block_on(listener).unwrap();
        let port = listener.local_addr().unwrap().port();
        let encoded = login.map(|login| BASE64_STANDARD.encode(login));
        let required_header =
            encoded.map(|login| format!("Proxy-Authorization: Basic {login}\r\n"));
        let targets = Arc::<Mutex<Vec<String>>>::default();
        let recorded = targets.clone();
        let server = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let required_header = required_header.clone().unwrap_or_default();
                connections.spawn(tunnel(client, required_header, recorded.clone()));
            }
        });
        Self {
            port,
            targets,
            server,
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn was_used_for(&self, url: &str) -> bool {
        let target = url.split_once("://").unwrap().1;
        self.targets.lock().iter().any(|it| it == target)
    }

    pub fn is_unused(&self) -> bool {
        self.targets.lock().is_empty()
    }
}

impl Drop for ConnectProxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn tunnel(
    client: TcpStream,
    required_header: String,
    targets: Arc<Mutex<Vec<String>>>,
) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let mut head = String::new();
    while client.read_line(&mut head).await? > 2 {}
    let target = head.split(' ').nth(1).unwrap_or_default();
    targets.lock().push(target.into());
    // The error page quotes the request and its password, as Squid's does.
    let error_page = |status| format!("HTTP/1.1 {status} No\r\nConnection: close\r\n\r\n{head}");
    if !head.starts_with("CONNECT ") || !head.contains(&required_header) {
        return client.write_all(error_page(407).as_bytes()).await;
    }
    let Ok(mut server) = TcpStream::connect((Ipv4Addr::LOCALHOST, port_in(target))).await else {
        return client.write_all(error_page(503).as_bytes()).await;
    };
    client
        .write_all(b"HTTP/1.0 200 Connection established\r\n\r\n")
        .await?;
    tokio::io::copy_bidirectional(&mut client, &mut server)
        .await
        .map(drop)
}
