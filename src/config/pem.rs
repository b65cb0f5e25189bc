//! Certificates and keys from PEM files.

use std::path::{Path, PathBuf};

use rustls::{
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use super::{BadSetting, Values, parse, settings::*};
use crate::text;

#[derive(Clone, Debug)]
pub struct TlsFiles {
    certificate: PathBuf,
    key: PathBuf,
}

impl TlsFiles {
    pub fn read(values: &Values) -> Result<Option<Self>, BadSetting> {
        let certificate = values.optional(SIDECAR_TLS_CERT, parse::path)?;
        match (certificate, values.optional(SIDECAR_TLS_KEY, parse::path)?) {
            (Some(certificate), Some(key)) => Ok(Some(Self { certificate, key })),
            (Some(_), None) => Err(BadSetting::new(
                SIDECAR_TLS_KEY,
                "needed with SIDECAR_TLS_CERT",
            )),
            (None, Some(_)) => Err(BadSetting::new(
                SIDECAR_TLS_CERT,
                "needed with SIDECAR_TLS_KEY",
            )),
            (None, None) => Ok(None),
        }
    }

    /// What the files hold now.
    pub fn load(&self) -> Result<CertifiedKey, BadSetting> {
        let chain =
            certificates(&self.certificate).map_err(|e| BadSetting::new(SIDECAR_TLS_CERT, e))?;
        let key = private_key(&self.key).map_err(|e| BadSetting::new(SIDECAR_TLS_KEY, e))?;
        CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider()).map_err(|error| {
            let problem =
                format!("expected the key of the first certificate in SIDECAR_TLS_CERT: {error}");
            BadSetting::new(SIDECAR_TLS_KEY, problem)
        })
    }
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_slice_iter(read(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| format!("expected PEM certificates in {}", path.display()))
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(read(path)?.as_bytes()).map_err(|_| {
        format!(
            "expected a PEM private key with no passphrase in {}",
            path.display()
        )
    })
}

/// Drops the indents of a pasted block, and the marks left inside by joining files with `cat`.
fn read(path: &Path) -> Result<String, String> {
    // A path that spans lines is the PEM itself, which an error must not print.
    if path.as_os_str().as_encoded_bytes().contains(&b'\n') {
        return Err("expected the path of a PEM file, not its contents".into());
    }
    let text = text::read_file(path).map_err(|e| format!("cannot read {}: {e}", path.display()))?;
    let text = text
        .replace('\u{feff}', "")
        .replace("----------", "-----\n-----");
    Ok(text
        .split(['\r', '\n'])
        .flat_map(|line| [line.trim(), "\n"])
        .collect())
}
