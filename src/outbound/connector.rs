//! Opens a connection to a server, directly or through `HTTPS_PROXY`.

use std::{sync::Arc, time::Duration};

use http::Uri;
use hyper::rt::{Read, Write};
use hyper_rustls::HttpsConnector;
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::{
    failure::{Unreachable, describe_error},
    https_proxy::HttpsProxy,
};

pub(super) trait Stream: Read + Write + Send + Unpin {}

impl<S: Read + Write + Send + Unpin> Stream for S {}

#[derive(Clone)]
pub struct Connector {
    tcp: HttpConnector,
    tls: Arc<ClientConfig>,
    proxy: Option<Arc<HttpsProxy>>,
    /// For TCP's handshake, and again for the proxy's answer. A slow name lookup may take longer.
    step_timeout: Duration,
    whole_timeout: Option<Duration>,
}

impl Connector {
    pub(super) fn new(
        tls: Arc<ClientConfig>,
        proxy: Option<Arc<HttpsProxy>>,
        step_timeout: Duration,
        stall_timeout: Duration,
    ) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(step_timeout));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(stall_timeout));
        tcp.set_keepalive(Some(stall_timeout.max(Duration::from_secs(1))));
        Self {
            tcp,
            tls,
            proxy,
            step_timeout,
            whole_timeout: None,
        }
    }

    /// Bounds all of a connect, from the name lookup to TLS, for a caller that then tries again.
    pub fn within(mut self, limit: Duration) -> Self {
        // This is shared among a name's addresses, so that a silent one leaves the next some time.
        self.tcp.set_connect_timeout(Some(limit));
        self.whole_timeout = Some(limit);
        self
    }

    pub(super) async fn connect(&self, server: &Uri) -> Result<Box<dyn Stream>, Unreachable> {
        match self.proxy.as_deref().filter(|proxy| proxy.serves(server)) {
            Some(proxy) => {
                let tunnelled = self.in_time(self.tunnel(proxy, server)).await;
                tunnelled.map_err(|error| Unreachable(format!("through {proxy}: {error}")))
            }
            None => self.in_time(self.dial(server)).await,
        }
    }

    async fn in_time<T>(
        &self,
        connect: impl Future<Output = Result<T, Unreachable>>,
    ) -> Result<T, Unreachable> {
        let Some(limit) = self.whole_timeout else {
            return connect.await;
        };
        let late = |_| Unreachable(format!("no connection in {limit:?}"));
        timeout(limit, connect).await.map_err(late)?
    }

    async fn dial(&self, server: &Uri) -> Result<Box<dyn Stream>, Unreachable> {
        let mut dialer = HttpsConnector::from((self.tcp.clone(), self.tls.clone()));
        match dialer.call(server.clone()).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(Unreachable(describe_error(&*error))),
        }
    }

    async fn tunnel(
        &self,
        proxy: &HttpsProxy,
        server: &Uri,
    ) -> Result<Box<dyn Stream>, Unreachable> {
        let host = server.host().unwrap_or_default();
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|_| Unreachable(format!("{host} is not a valid host name")))?;
        let to_proxy = self.dial(&proxy.url).await;
        let to_proxy = to_proxy.map_err(|error| Unreachable(format!("at the proxy: {error}")))?;
        let late = |_| Unreachable("the proxy opened no tunnel within SIDECAR_TIMEOUT".into());
        let tunnel = timeout(self.step_timeout, proxy.open_tunnel(to_proxy, server));
        let tunnel = TokioIo::new(tunnel.await.map_err(late)??);
        let tls = TlsConnector::from(self.tls.clone());
        match tls.connect(name, tunnel).await {
            Ok(stream) => Ok(Box::new(TokioIo::new(stream))),
            Err(error) => Err(Unreachable(describe_error(&error))),
        }
    }
}
