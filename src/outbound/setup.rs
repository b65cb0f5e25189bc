//! ConcurrencyLimiter the settings for outgoing connections into the roots and the proxy that connectors share.

use std::{sync::Arc, time::Duration};

use http::Uri;
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs};

use super::{connector::Connector, https_proxy::HttpsProxy};
use crate::config::{BadSetting, Config, Outgoing, settings::SIDECAR_USE_HTTPS_PROXY};

#[derive(Clone)]
pub struct Outbound {
    pub tls: Arc<ClientConfig>,
    /// `SIDECAR_TIMEOUT`.
    pub timeout: Duration,
    proxy: Option<Arc<HttpsProxy>>,
}

impl Outbound {
    pub fn of(config: &Config) -> Result<Self, BadSetting> {
        Self::new(&config.outgoing, config.timeout, Some(&config.opa_url))
    }

    /// Calls to `opa` never go through a proxy.
    pub fn new(
        config: &Outgoing,
        timeout: Duration,
        opa: Option<&Uri>,
    ) -> Result<Self, BadSetting> {
        let mut roots = RootCertStore::empty();
        // An image with no system roots still works over plain HTTP or with a private CA.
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

    /// A connection whose peer takes no data for `stall_timeout` is closed.
    pub fn connector(&self, stall_timeout: Duration) -> Connector {
        let (tls, proxy) = (self.tls.clone(), self.proxy.clone());
        Connector::new(tls, proxy, self.timeout, stall_timeout)
    }
}
