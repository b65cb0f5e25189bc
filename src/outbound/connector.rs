//! Opens TCP and TLS connections to other services, directly or through `HTTPS_PROXY`.

use std::{sync::Arc, time::Duration};

use http::Uri;
use hyper::rt::{Read, Write};
use hyper_rustls::HttpsConnector;
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs, pki_types::ServerName};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::{
    failure::{Unreachable, describe_error},
    https_proxy::HttpsProxy,
};
use crate::config::{BadSetting, Config, Outgoing, settings::SIDECAR_USE_HTTPS_PROXY};

/// The settings that all outgoing connections share.
#[derive(Clone)]
pub struct Outbound {
    pub tls: Arc<ClientConfig>,
    /// The value of `SIDECAR_TIMEOUT`.
    pub timeout: Duration,
    proxy: Option<Arc<HttpsProxy>>,
}

impl Outbound {
    pub fn from_config(config: &Config) -> Result<Self, BadSetting> {
        Self::new(&config.outgoing, config.timeout, Some(&config.opa_url))
    }

    /// Connections to `opa` never go through `HTTPS_PROXY`.
    pub fn new(
        config: &Outgoing,
        timeout: Duration,
        opa: Option<&Uri>,
    ) -> Result<Self, BadSetting> {
        let mut roots = RootCertStore::empty();
        // Errors are ignored: without system roots, plain HTTP and a private CA still work.
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.add_parsable_certificates(config.extra_roots.iter().cloned());
        let tls = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .expect("the default provider supports the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        let proxy = config
            .use_https_proxy
            .then(|| HttpsProxy::from_environment(opa))
            .transpose()
            .map_err(|problem| BadSetting::new(SIDECAR_USE_HTTPS_PROXY, problem))?;
        Ok(Self {
            tls: Arc::new(tls),
            timeout,
            proxy: proxy.map(Arc::new),
        })
    }

    /// The kernel closes a connection whose peer acknowledges no data for `stall_timeout`.
    pub fn connector(&self, stall_timeout: Duration) -> Connector {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(self.timeout));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(stall_timeout));
        tcp.set_keepalive(Some(stall_timeout.max(Duration::from_secs(1))));
        Connector {
            outbound: self.clone(),
            tcp,
            total_timeout: None,
        }
    }
}

pub(super) trait Stream: Read + Write + Send + Unpin {}

impl<S: Read + Write + Send + Unpin> Stream for S {}

type ConnectResult = Result<Box<dyn Stream>, Unreachable>;

/// `SIDECAR_TIMEOUT` limits the TCP handshake, and separately the proxy's response to `CONNECT`.
/// The DNS lookup and the TLS handshake are limited only by [`Self::with_total_timeout`].
#[derive(Clone)]
pub struct Connector {
    outbound: Outbound,
    tcp: HttpConnector,
    total_timeout: Option<Duration>,
}

impl Connector {
    /// Limits the total time to connect, from the DNS lookup to the end of the TLS handshake.
    pub fn with_total_timeout(mut self, limit: Duration) -> Self {
        // hyper-util divides this among a host's addresses, so that each of them is tried.
        self.tcp.set_connect_timeout(Some(limit));
        self.total_timeout = Some(limit);
        self
    }

    pub(super) async fn connect(&self, server: &Uri) -> ConnectResult {
        match &self.outbound.proxy {
            Some(proxy) if proxy.applies_to(server) => {
                let result = self.with_timeout(self.tunnel(proxy, server)).await;
                result.map_err(|error| Unreachable(format!("through {proxy}: {error}")))
            }
            _ => self.with_timeout(self.dial(server)).await,
        }
    }

    async fn with_timeout(&self, connect: impl Future<Output = ConnectResult>) -> ConnectResult {
        let Some(limit) = self.total_timeout else {
            return connect.await;
        };
        let timed_out = |_| Unreachable(format!("timed out after {limit:?}"));
        timeout(limit, connect).await.map_err(timed_out)?
    }

    async fn dial(&self, server: &Uri) -> ConnectResult {
        let mut dialer = HttpsConnector::from((self.tcp.clone(), self.outbound.tls.clone()));
        match dialer.call(server.clone()).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(Unreachable(describe_error(&*error))),
        }
    }

    async fn tunnel(&self, proxy: &HttpsProxy, server: &Uri) -> ConnectResult {
        let host = server.host().unwrap_or_default();
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|_| Unreachable(format!("{host} is not a valid host name")))?;
        let stream = self.dial(&proxy.url).await;
        let stream = stream.map_err(|error| Unreachable(format!("at the proxy: {error}")))?;
        let timed_out = |_| Unreachable("the proxy did not respond within SIDECAR_TIMEOUT".into());
        let tunnel = timeout(self.outbound.timeout, proxy.open_tunnel(stream, server));
        let tunnel = TokioIo::new(tunnel.await.map_err(timed_out)??);
        let tls = TlsConnector::from(self.outbound.tls.clone());
        match tls.connect(name, tunnel).await {
            Ok(stream) => Ok(Box::new(TokioIo::new(stream))),
            Err(error) => Err(Unreachable(describe_error(&error))),
        }
    }
}
