//! The settings that name certificates and keys. No error shows rustls's, which are debug text.

mod contents;
mod der;
mod form;
mod items;
mod pem;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    RootCertStore,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer},
    server::ParsedCertificate,
    sign::{CertifiedKey, SigningKey},
};

use self::contents::Contents;
use super::{
    settings::*,
    values::{BadSetting, Values},
};

const LEAST_RSA_BITS: usize = 2048;

/// The settings that name a certificate chain and its key.
type Pair = [&'static Setting; 2];

#[derive(Clone, Debug)]
pub struct TlsFiles {
    certificate: PathBuf,
    key: PathBuf,
    settings: Pair,
}

impl TlsFiles {
    /// What a listener serves.
    pub fn read(values: &Values) -> Result<Option<Self>, BadSetting> {
        Self::read_pair(values, [SIDECAR_TLS_CERT, SIDECAR_TLS_KEY])
    }

    pub(super) fn read_pair(values: &Values, settings: Pair) -> Result<Option<Self>, BadSetting> {
        let [of_certificate, of_key] = settings;
        let needed = |missing, given: &Setting| {
            BadSetting::new(missing, format_args!("needed with {}", given.variable))
        };
        match (values.path(of_certificate)?, values.path(of_key)?) {
            (Some(certificate), Some(key)) => Ok(Some(Self {
                certificate,
                key,
                settings,
            })),
            (Some(_), None) => Err(needed(of_key, of_certificate)),
            (None, Some(_)) => Err(needed(of_certificate, of_key)),
            (None, None) => Ok(None),
        }
    }

    /// What the files hold now.
    pub fn load(&self) -> Result<CertifiedKey, BadSetting> {
        let [of_certificate, of_key] = self.settings;
        let chain = Contents::read(&self.certificate)
            .and_then(|file| file.certificates())
            .map_err(|problem| BadSetting::new(of_certificate, problem))?;
        let key = Contents::read(&self.key)
            .and_then(|file| signing_key(file.key()?))
            .map_err(|problem| BadSetting::new(of_key, problem))?;

        let public_key = key.public_key();
        let is_its =
            |certificate: &CertificateDer| der::public_key(certificate) == public_key.as_deref();
        match chain.iter().position(is_its) {
            Some(0) => {}
            Some(index) => {
                let (number, key) = (index + 1, of_key.variable);
                let problem = format_args!(
                    "the key in {key} is that of certificate {number}; put that one first, and its issuers after it"
                );
                return Err(BadSetting::new(of_certificate, problem));
            }
            None => {
                let chain = of_certificate.variable;
                let problem = format_args!(
                    "the key does not match the certificate in {chain}; take both from the same issue or renewal"
                );
                return Err(BadSetting::new(of_key, problem));
            }
        }
        // Redis takes a client's certificate of version 1, which a server's clients do not.
        if of_certificate == SIDECAR_TLS_CERT && ParsedCertificate::try_from(&chain[0]).is_err() {
            let problem = "the certificate is of X.509 version 1, or has an extension that clients refuse; \
                issue it again with a subjectAltName (`openssl x509 -req` needs -extfile for that)";
            return Err(BadSetting::new(of_certificate, problem));
        }
        Ok(CertifiedKey::new(chain, key))
    }
}

fn signing_key(key: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, String> {
    let bits = der::rsa_bits(key.secret_der());
    aws_lc_rs::sign::any_supported_type(&key).map_err(|_| {
        let found = match bits.filter(|bits| !(LEAST_RSA_BITS..=8192).contains(bits)) {
            Some(bits) => format!("the key has {bits} bits"),
            None => "the key is damaged, or of another kind, such as DSA, RSA-PSS, Ed448 or another curve".into(),
        };
        format!(
            "expected RSA of {LEAST_RSA_BITS} to 8192 bits, P-256, P-384, P-521 or Ed25519, but {found}; make one with \
            `openssl genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:{LEAST_RSA_BITS} -out key.pem`, and have a certificate issued for it"
        )
    })
}

/// The certificates of `SIDECAR_CA_FILE`.
pub(super) fn roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, BadSetting> {
    let bad = |problem| BadSetting::new(SIDECAR_CA_FILE, problem);
    let roots = Contents::read(path)
        .and_then(|file| file.certificates())
        .map_err(bad)?;
    let is_refused = |root: &CertificateDer| RootCertStore::empty().add(root.clone()).is_err();
    match roots.iter().position(is_refused) {
        Some(index) => Err(bad(format!(
            "certificate {} of {} is not valid X.509; copy it again from its source, or remove it",
            index + 1,
            path.display()
        ))),
        None => Ok(roots),
    }
}

/// What the file that `setting` names holds in vain. Reading it for its use reports the errors.
pub(super) fn warnings(setting: &Setting, path: &Path) -> Vec<String> {
    // A pipe can be read only once.
    let Some(Ok(file)) = path.is_file().then(|| Contents::read(path)) else {
        return Vec::new();
    };
    let is_key = [SIDECAR_TLS_KEY, SIDECAR_STORE_TLS_KEY].contains(&setting);
    if (is_key && file.key().is_err()) || (!is_key && file.certificates().is_err()) {
        return Vec::new();
    }
    let weak = |(number, certificate): (usize, CertificateDer)| {
        let bits =
            der::rsa_bits(der::public_key(&certificate)?).filter(|bits| *bits < LEAST_RSA_BITS)?;
        Some(format!(
            "certificate {number} of {} has an RSA key of {bits} bits, and TLS needs {LEAST_RSA_BITS}, so nothing that it signed is trusted",
            path.display()
        ))
    };
    let weak = (1..)
        .zip(file.certificates().unwrap_or_default())
        .filter_map(weak);
    file.unused(setting != SIDECAR_CA_FILE)
        .chain(weak)
        .collect()
}
