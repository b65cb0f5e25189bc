//! How the sidecar reaches other services: whom it trusts, and how it connects.

mod fetch;

use std::{sync::Arc, time::Duration};

pub use fetch::{Fetcher, Unreachable};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs, pki_types::CertificateDer};

use crate::config::{BadSetting, Config, settings::SIDECAR_CA_FILE};

/// Under the 5 s after which uvicorn closes an idle connection, so that we stop using it first.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
pub const MAX_IDLE_CONNECTIONS: usize = 64;

#[derive(Clone)]
pub struct Outbound {
    pub tls: Arc<ClientConfig>,
    /// For the AWS SDK, which builds its own TLS client.
    pub extra_roots: Vec<CertificateDer<'static>>,
    /// `SIDECAR_TIMEOUT`.
    pub timeout: Duration,
}

impl Outbound {
    pub fn new(config: &Config) -> Result<Self, BadSetting> {
        let mut roots = RootCertStore::empty();
        // An image with no system roots still works over plain HTTP or with a private CA.
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        for root in &config.extra_roots {
            roots
                .add(root.clone())
                .map_err(|error| BadSetting::new(SIDECAR_CA_FILE, error))?;
        }
        let tls = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .expect("the default provider supports the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self {
            tls: Arc::new(tls),
            extra_roots: config.extra_roots.clone(),
            timeout: config.timeout,
        })
    }

    /// A connection whose peer takes no data for `stall_timeout` is closed.
    pub fn connector(&self, stall_timeout: Duration) -> HttpsConnector<HttpConnector> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(self.timeout));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(stall_timeout));
        tcp.set_keepalive(Some(stall_timeout.max(Duration::from_secs(1))));
        let tls = HttpsConnectorBuilder::new().with_tls_config((*self.tls).clone());
        tls.https_or_http().enable_http1().wrap_connector(tcp)
    }
}

/// Whether a call failed as one does on an idle connection that its server has just closed.
pub fn is_hang_up(error: &hyper::Error) -> bool {
    !error.is_parse() && !error.is_user()
}

/// Whether an error's text is rustls's refusal of a server's certificate.
pub fn names_a_bad_certificate(error: &str) -> bool {
    error.contains("invalid peer certificate") || error.contains("InvalidCertificate")
}
