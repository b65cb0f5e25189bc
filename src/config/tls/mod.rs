//! Loads the certificates and private keys from the files that the settings name.
//!
//! No message includes an error from rustls, because those are debug text.

mod decode;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    RootCertStore,
    crypto::aws_lc_rs,
    pki_types::CertificateDer,
    sign::{CertifiedKey, SigningKey},
};

use self::decode::{Content, Item};
use super::{
    redact::{describe_read_error, redacted_path},
    settings::*,
    values::{BadSetting, Values},
};
use crate::text;

/// The paths of a certificate chain and its private key.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    chain: PathBuf,
    key: PathBuf,
    chain_setting: &'static Setting,
    key_setting: &'static Setting,
}

impl TlsFiles {
    /// Reads the settings for the certificate that a listener serves.
    pub fn read(values: &Values) -> Result<Option<Self>, BadSetting> {
        Self::read_pair(values, SIDECAR_TLS_CERT, SIDECAR_TLS_KEY)
    }

    pub(super) fn read_pair(
        values: &Values,
        chain_setting: &'static Setting,
        key_setting: &'static Setting,
    ) -> Result<Option<Self>, BadSetting> {
        let required = |missing, given: &Setting| {
            BadSetting::new(missing, format!("required when {} is set", given.variable))
        };
        match (values.path(chain_setting)?, values.path(key_setting)?) {
            (Some(chain), Some(key)) => Ok(Some(Self {
                chain,
                key,
                chain_setting,
                key_setting,
            })),
            (Some(_), None) => Err(required(key_setting, chain_setting)),
            (None, Some(_)) => Err(required(chain_setting, key_setting)),
            (None, None) => Ok(None),
        }
    }

    /// Reads both files again, and checks that the key belongs to the first certificate.
    pub fn load(&self) -> Result<CertifiedKey, BadSetting> {
        let bad_chain = |problem| BadSetting::new(self.chain_setting, problem);
        let bad_key = |problem| BadSetting::new(self.key_setting, problem);
        let chain = read_certificates(&self.chain).map_err(bad_chain)?;
        let key = read_key(&self.key).map_err(bad_key)?;
        let pair = CertifiedKey::new(chain, key);
        let keys_match = match pair.keys_match() {
            Ok(()) => true,
            Err(rustls::Error::InconsistentKeys(_)) => false,
            Err(_) if self.chain_setting == SIDECAR_TLS_CERT => {
                return Err(bad_chain(
                    "the certificate is X.509 version 1, or has an extension that clients refuse; \
                    issue it again with a subjectAltName (`openssl x509 -req` needs -extfile for that)"
                        .into(),
                ));
            }
            // Redis accepts a version 1 client certificate, which rustls cannot parse.
            Err(_) => (pair.key.public_key()).is_some_and(|key| contains(&pair.cert[0], &key)),
        };
        if !keys_match {
            return Err(bad_key(format!(
                "the key does not match the first certificate in {}; that file must begin with \
                this key's certificate, followed by its issuers",
                self.chain_setting.variable
            )));
        }
        Ok(pair)
    }
}

/// Returns the certificates in `SIDECAR_CA_FILE`, each of which rustls accepts as a root.
pub(super) fn read_roots(values: &Values) -> Result<Vec<CertificateDer<'static>>, BadSetting> {
    let Some(path) = values.path(SIDECAR_CA_FILE)? else {
        return Ok(Vec::new());
    };
    let bad = |problem| BadSetting::new(SIDECAR_CA_FILE, problem);
    let roots = read_certificates(&path).map_err(bad)?;
    for (number, root) in (1..).zip(&roots) {
        if RootCertStore::empty().add(root.clone()).is_err() {
            return Err(bad(format!(
                "certificate {number} of {} is not valid X.509; copy it again from its source, or remove it",
                path.display()
            )));
        }
    }
    Ok(roots)
}

/// Describes each part of the file that has no effect. Errors are reported when it is loaded.
pub(super) fn warnings(setting: &Setting, path: &Path) -> Vec<String> {
    // A pipe can be read only once, and loading needs that read.
    if !path.is_file() {
        return Vec::new();
    }
    let items = read_items(path).unwrap_or_default();
    if !items.iter().any(Item::is_usable) {
        return Vec::new();
    }
    // One file may hold both a chain and its key.
    let mut allows_key = setting != SIDECAR_CA_FILE;
    let mut warnings = Vec::new();
    for item in items {
        match &item.content {
            Content::Certificate(certificate) if has_short_rsa_key(certificate) => {
                warnings.push(format!(
                    "{} with an RSA key of fewer than 2048 bits, so nothing that it signed is trusted",
                    describe(&item, path)
                ));
            }
            Content::Certificate(_) => {}
            Content::Key(_) if allows_key => allows_key = false,
            _ => warnings.push(format!("not used: {}", describe(&item, path))),
        }
    }
    warnings
}

fn read_items(path: &Path) -> Result<Vec<Item>, String> {
    let bytes = text::read_bytes(path).map_err(|error| {
        let cause = describe_read_error(path, &error);
        format!("cannot read {}: {cause}", redacted_path(path))
    })?;
    if bytes.trim_ascii().is_empty() {
        return Err(format!("{} is empty", path.display()));
    }
    Ok(decode::items(&bytes))
}

/// Returns at least one certificate.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let items = read_items(path)?;
    let mut certificates = Vec::new();
    for item in &items {
        match &item.content {
            Content::Certificate(certificate) => certificates.push(certificate.clone()),
            Content::DamagedCertificate => return Err(describe(item, path)),
            Content::Key(_) | Content::Unusable(_) => {}
        }
    }
    if certificates.is_empty() {
        return Err(not_found("a certificate", &items, path));
    }
    Ok(certificates)
}

/// Returns the first private key in the file.
fn read_key(path: &Path) -> Result<Arc<dyn SigningKey>, String> {
    let items = read_items(path)?;
    let key = items.iter().find_map(|item| match &item.content {
        Content::Key(key) => Some(key),
        _ => None,
    });
    let key = key.ok_or_else(|| not_found("a private key", &items, path))?;
    aws_lc_rs::sign::any_supported_type(key).map_err(|_| {
        "the key is damaged, too short or of an unsupported type; expected RSA of 2048 to 8192 bits, \
        P-256, P-384, P-521 or Ed25519"
            .into()
    })
}

fn not_found(expected: &str, items: &[Item], path: &Path) -> String {
    let is_unusable = |item: &&Item| matches!(item.content, Content::Unusable(_));
    let found = match items.iter().find(is_unusable).or(items.first()) {
        Some(item) => describe(item, path),
        None => format!(
            "{} holds nothing in PEM or DER format; if it is base64, decode it with `tr -d '\\r' < FILE | base64 -d > decoded`",
            path.display()
        ),
    };
    format!("expected {expected}, but {found}")
}

/// The path is safe to show, because a file of that name was read.
fn describe(item: &Item, path: &Path) -> String {
    let content = match item.content {
        Content::Certificate(_) => "a certificate",
        Content::Key(_) => "a private key",
        Content::DamagedCertificate => {
            "a certificate that is damaged or cut short; copy it again from its source, or remove it"
        }
        Content::Unusable(description) => description,
    };
    match item.line {
        Some(line) => format!("line {line} of {} holds {content}", path.display()),
        None => format!("{} holds {content}", path.display()),
    }
}

/// In DER, the length of an RSA public key of 2048 bits or more begins with the byte 0x82.
fn has_short_rsa_key(certificate: &[u8]) -> bool {
    const BEFORE_LENGTH: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01\x05\x00\x03";
    let mut windows = certificate.windows(BEFORE_LENGTH.len() + 1);
    windows.any(|window| window.starts_with(BEFORE_LENGTH) && !window.ends_with(&[0x82]))
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}
