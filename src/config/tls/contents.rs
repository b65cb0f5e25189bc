//! One file of certificates or a key: what is taken from it, and why something cannot be.

use std::path::Path;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{
    form::{Form, Wanted},
    items::{self, Content, Item},
};
use crate::{
    config::file::{describe_read_error, redacted_path},
    text,
};

pub struct Contents {
    /// The file exists, so this is no secret.
    path: String,
    is_empty: bool,
    items: Vec<Item>,
}

impl Contents {
    pub fn read(path: &Path) -> Result<Self, String> {
        let bytes = text::read_bytes(path).map_err(|error| {
            format!(
                "cannot read {}: {}",
                redacted_path(path),
                describe_read_error(path, &error)
            )
        })?;
        Ok(Self {
            path: path.display().to_string(),
            is_empty: bytes.trim_ascii().is_empty(),
            items: items::of_file(&bytes),
        })
    }

    /// Never empty.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let mut certificates = Vec::new();
        for item in &self.items {
            match &item.content {
                Content::Certificate(certificate) => certificates.push(certificate.clone()),
                Content::Other(Form::DamagedCertificate) => {
                    return Err(self.describe(item, Wanted::Certificates));
                }
                _ => {}
            }
        }
        match certificates.is_empty() {
            true => Err(self.lacks(Wanted::Certificates)),
            false => Ok(certificates),
        }
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, String> {
        let first = self.items.iter().find_map(|item| match &item.content {
            Content::Key(key) => Some(key.clone_key()),
            _ => None,
        });
        first.ok_or_else(|| self.lacks(Wanted::Key))
    }

    /// What has no effect. One file may serve as both of a pair, with its certificates and one key.
    pub fn unused(&self, is_of_a_pair: bool) -> impl Iterator<Item = String> {
        let mut keys_allowed = usize::from(is_of_a_pair);
        let unused = self.items.iter().filter(move |item| match item.content {
            Content::Certificate(_) | Content::Other(Form::EcParameters) => false,
            Content::Key(_) => std::mem::take(&mut keys_allowed) == 0,
            Content::Other(_) => true,
        });
        unused.map(|item| format!("not used: {}", self.describe(item, Wanted::Certificates)))
    }

    fn lacks(&self, wanted: Wanted) -> String {
        let is_telling = |item: &&Item| matches!(item.content, Content::Other(form) if form != Form::EcParameters);
        let found = match self.items.iter().find(is_telling).or(self.items.first()) {
            Some(item) => self.describe(item, wanted),
            None if self.is_empty => format!("{} is empty", self.path),
            None => format!("{} holds nothing in PEM or DER", self.path),
        };
        match wanted {
            Wanted::Certificates => format!("expected certificates, but {found}"),
            Wanted::Key => format!("expected a private key, but {found}"),
        }
    }

    fn describe(&self, item: &Item, wanted: Wanted) -> String {
        let place = item.line.map(|line| format!(" at line {line}"));
        let (path, name) = (&self.path, item.content.name());
        let holds = format!("{path} holds {name}{}", place.unwrap_or_default());
        let advice = match item.content {
            Content::Other(form) => {
                form.advice(wanted, &text::shell_word(self.path.as_ref()), item.line)
            }
            _ => None,
        };
        match advice {
            Some(advice) => format!("{holds}; {advice}"),
            None => holds,
        }
    }
}
