//! A listener's TLS certificate, which is reloaded when its files change.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

use crate::{
    config::{BadSetting, TlsFiles},
    task::AbortOnDrop,
};

/// The files are polled, because file watchers miss how Kubernetes updates a Secret: it replaces a
/// symbolic link.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Tls {
    files: TlsFiles,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Tls {
    pub fn load(files: TlsFiles) -> Result<Self, BadSetting> {
        Ok(Self {
            current: RwLock::new(Arc::new(files.load()?)),
            files,
        })
    }

    /// Returns an acceptor, and a task that reloads the certificate until it is dropped.
    pub(super) fn start(self) -> (TlsAcceptor, AbortOnDrop) {
        let tls = Arc::new(self);
        let mut config =
            ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
                .with_safe_default_protocol_versions()
                .expect("the default provider supports the default versions")
                .with_no_client_auth()
                .with_cert_resolver(tls.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        (
            Arc::new(config).into(),
            AbortOnDrop::spawn(tls.reload_forever()),
        )
    }

    async fn reload_forever(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            // A read from a stuck volume must not block the listener's thread.
            let files = self.files.clone();
            let Ok(loaded) = tokio::task::spawn_blocking(move || files.load()).await else {
                return;
            };
            let is_failing = loaded.is_err();
            match loaded {
                Ok(new) if new.cert != self.current.read().cert => {
                    *self.current.write() = Arc::new(new);
                    tracing::info!("serving a new TLS certificate");
                }
                Err(error) if !was_failing => {
                    tracing::warn!(%error, "still serving the last good TLS certificate")
                }
                _ => {}
            }
            was_failing = is_failing;
        }
    }
}

impl ResolvesServerCert for Tls {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.read().clone())
    }
}
