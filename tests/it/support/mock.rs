//! A mock HTTP server that responds through a test's closure, and records every request.

use std::{convert::Infallible, net::Ipv4Addr, sync::Arc};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    net::TcpListener,
    sync::oneshot,
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;

use super::{Certificate, RUNTIME, free_port};

pub type ReceivedRequest = Arc<Request<Bytes>>;
type Respond = dyn Fn(&Request<Bytes>) -> Response<Bytes> + Send + Sync;

pub struct Mock {
    pub url: String,
    pub port: u16,
    tls: Option<TlsAcceptor>,
    respond: Arc<Respond>,
    requests: Arc<Mutex<Vec<ReceivedRequest>>>,
    server: Mutex<Option<(oneshot::Sender<()>, JoinHandle<()>)>>,
}

pub fn json_response(status: u16, body: &Value) -> Response<Bytes> {
    let head = Response::builder()
        .status(status)
        .header("content-type", "application/json");
    head.body(body.to_string().into()).unwrap()
}

impl Mock {
    /// `respond` may block. With a certificate, the mock serves TLS.
    pub fn start(
        certificate: Option<&Certificate>,
        respond: impl Fn(&Request<Bytes>) -> Response<Bytes> + Send + Sync + 'static,
    ) -> Self {
        let port = free_port();
        let tls = certificate.map(|certificate| certificate.server_config().into());
        let scheme = if tls.is_some() { "https" } else { "http" };
        let mock = Self {
            url: format!("{scheme}://127.0.0.1:{port}"),
            port,
            tls,
            respond: Arc::new(respond),
            requests: Arc::default(),
            server: Mutex::default(),
        };
        mock.resume();
        mock
    }

    /// Returns every request received so far, oldest first.
    pub fn requests(&self) -> Vec<ReceivedRequest> {
        self.requests.lock().clone()
    }

    /// Closes the port and every connection.
    pub fn stop(&self) {
        if let Some((running, server)) = self.server.lock().take() {
            drop(running);
            let _ = RUNTIME.block_on(server);
        }
    }

    /// Listens again on the same port.
    pub fn resume(&self) {
        super::eventually("the port is free", || super::can_bind(self.port));
        let listener = RUNTIME
            .block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)))
            .unwrap();
        let tls = self.tls.clone();
        let respond = self.respond.clone();
        let requests = self.requests.clone();
        let service = service_fn(move |request| handle(request, respond.clone(), requests.clone()));
        let (running, mut stopped) = oneshot::channel();
        let server = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let socket = tokio::select! {
                    Ok((socket, _)) = listener.accept() => socket,
                    _ = &mut stopped => break,
                };
                let tls = tls.clone();
                let service = service.clone();
                while connections.try_join_next().is_some() {}
                connections.spawn(async move {
                    let http = http1::Builder::new();
                    match tls {
                        Some(tls) => http
                            .serve_connection(TokioIo::new(tls.accept(socket).await.ok()?), service)
                            .await
                            .ok(),
                        None => http
                            .serve_connection(TokioIo::new(socket), service)
                            .await
                            .ok(),
                    }
                });
            }
            // An aborted connection can still respond until its task has ended.
            connections.shutdown().await;
        });
        *self.server.lock() = Some((running, server));
    }
}

async fn handle(
    request: Request<Incoming>,
    respond: Arc<Respond>,
    requests: Arc<Mutex<Vec<ReceivedRequest>>>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let body = body
        .collect()
        .await
        .map(|body| body.to_bytes())
        .unwrap_or_default();
    let request = Arc::new(Request::from_parts(head, body));
    requests.lock().push(request.clone());
    Ok(tokio::task::spawn_blocking(move || respond(&request))
        .await
        .unwrap()
        .map(Full::new))
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stop();
    }
}
