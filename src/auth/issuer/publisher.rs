//! Finds where an issuer publishes its keys, and fetches them.

use std::{sync::Arc, time::Duration};

use http::Uri;
use parking_lot::Mutex;

use super::{
    document::{Endpoint, NoDocument, follow},
    key_set::KeySet,
};
use crate::{
    config::{self, KeySource},
    ops::RateLimiter,
    outbound::{Fetcher, Unreachable},
};

#[derive(Debug, thiserror::Error)]
pub enum KeysError {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// The server works, and the setting leads to the wrong page of it.
    #[error("{0}")]
    WrongPage(String),
    #[error("its name holds a placeholder, which no token has in its iss")]
    Placeholder,
    #[error("its discovery document names no issuer")]
    Unnamed { keys: Uri },
    #[error("the issuer calls itself {name:?}")]
    Misnamed { name: String, keys: Uri },
    #[error("the URL for its keys is that of a discovery document")]
    DiscoveryForKeys { keys: Uri },
}

impl From<NoDocument> for KeysError {
    fn from(error: NoDocument) -> Self {
        match error {
            NoDocument::Unreachable(error) => Self::Unreachable(error),
            NoDocument::Absent(error) => Self::WrongPage(error),
        }
    }
}

pub struct KeyFetcher {
    pub(super) config: config::Issuer,
    fetcher: Arc<Fetcher>,
    discovery: Endpoint,
    keys: Endpoint,
    /// The key set's URL in the last good discovery document.
    discovered: Mutex<Option<Uri>>,
    warnings: RateLimiter,
}

impl KeyFetcher {
    pub fn new(config: config::Issuer, fetcher: Arc<Fetcher>) -> Self {
        Self {
            config,
            fetcher,
            discovery: Endpoint::default(),
            keys: Endpoint::default(),
            discovered: Mutex::default(),
            warnings: RateLimiter::new(1, Duration::from_secs(300)),
        }
    }

    /// Whether a `Retry-After` bars every way to the keys for now.
    pub(super) fn has_asked_for_a_pause(&self) -> bool {
        self.keys.refusal_in_force().is_some()
            || self.discovery.refusal_in_force().is_some() && self.discovered.lock().is_none()
    }

    /// Discovery that fails, or takes over `discovery_time`, gives way to the URL that it last gave.
    pub async fn key_set(&self, discovery_time: Duration) -> Result<KeySet, KeysError> {
        if config::Issuer::is_template(&self.config.name) {
            return Err(KeysError::Placeholder);
        }
        let url = match &self.config.keys {
            KeySource::KeySet(url) => url.clone(),
            KeySource::Discovery(url) => self.discover_or_recall(url, discovery_time).await?,
        };
        let document = self.keys.fetch(&self.fetcher, &url).await?;
        let set = document
            .keys
            .and_then(|keys| KeySet::read(url.clone(), &keys));
        match (set, document.jwks_uri) {
            (Some(set), _) => Ok(set),
            (None, Some(link)) => Err(KeysError::DiscoveryForKeys {
                keys: follow(&url, &link)?,
            }),
            (None, None) => Err(KeysError::WrongPage(format!("{url} is not a key set"))),
        }
    }

    async fn discover_or_recall(&self, url: &Uri, time: Duration) -> Result<Uri, KeysError> {
        let Some(known) = self.discovered.lock().clone() else {
            return self.discover(url).await;
        };
        let cause = match tokio::time::timeout(time, self.discover(url)).await {
            Ok(Ok(keys)) => return Ok(keys),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer in {}", humantime::format_duration(time)),
        };
        if self.warnings.try_acquire() {
            let issuer = self.config.name.as_str();
            tracing::warn!(
                issuer,
                cause,
                "discovery failed, so the key set's last URL is used"
            );
        }
        Ok(known)
    }

    async fn discover(&self, url: &Uri) -> Result<Uri, KeysError> {
        let document = self.discovery.fetch(&self.fetcher, url).await?;
        let Some(link) = document.jwks_uri else {
            return Err(KeysError::WrongPage(format!("{url} has no jwks_uri")));
        };
        let keys = follow(url, &link)?;
        match document.issuer.filter(|name| !name.trim().is_empty()) {
            None => Err(KeysError::Unnamed { keys }),
            Some(name) if !self.config.is_named(&name) => Err(KeysError::Misnamed { name, keys }),
            Some(_) => Ok(self.discovered.lock().insert(keys).clone()),
        }
    }
}
