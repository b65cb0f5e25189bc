//! A private certificate authority, and the server certificates that it issues for TLS tests.

use std::{path::PathBuf, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tempfile::TempDir;

/// A private certificate authority.
pub struct CertificateAuthority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The path of the authority's own certificate, in PEM.
    pub file: PathBuf,
    _folder: TempDir,
}

/// A server's certificate and private key, as PEM files.
pub struct Certificate {
    pub chain: PathBuf,
    pub key: PathBuf,
    _folder: TempDir,
}

fn save(folder: &TempDir, name: &str, pem: String) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::write(&path, pem).unwrap();
    path
}

impl CertificateAuthority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, format!("test CA {}", fastrand::u64(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = TempDir::new().unwrap();
        Self {
            file: save(&folder, "ca.crt", issuer.pem()),
            issuer,
            _folder: folder,
        }
    }

    /// Issues a certificate for `localhost` and `127.0.0.1`.
    pub fn issue(&self) -> Certificate {
        self.issue_with(|_| {})
    }

    pub fn issue_with(&self, adjust: impl FnOnce(&mut CertificateParams)) -> Certificate {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        adjust(&mut params);
        let folder = TempDir::new().unwrap();
        Certificate {
            chain: save(
                &folder,
                "tls.crt",
                params.signed_by(&key, &self.issuer).unwrap().pem(),
            ),
            key: save(&folder, "tls.key", key.serialize_pem()),
            _folder: folder,
        }
    }

    /// Returns a client configuration that trusts only this authority.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        Arc::new(
            builder
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_root_certificates(roots)
                .with_no_client_auth(),
        )
    }
}

impl Certificate {
    pub fn server_config(&self) -> Arc<ServerConfig> {
        let chain = vec![CertificateDer::from_pem_file(&self.chain).unwrap()];
        let key = PrivateKeyDer::from_pem_file(&self.key).unwrap();
        let builder = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let builder = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        Arc::new(builder.with_single_cert(chain, key).unwrap())
    }
}
