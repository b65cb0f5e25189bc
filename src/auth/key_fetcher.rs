//! Fetches an issuer's key set, from a configured URL or through OpenID Connect discovery.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use http::{
    HeaderMap, Uri,
    header::{LOCATION, RETRY_AFTER},
};
use parking_lot::Mutex;
use serde_json::value::RawValue;
use url::Url;

use super::{json, jwk::KeySet};
use crate::{
    config::{self, KeySource},
    ops::RateLimiter,
    outbound::{Fetcher, Unreachable},
};

const MAX_DOCUMENT_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;
/// `Retry-After` is capped, so that one wrong header cannot block a key rotation for a day.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

/// Where a variant has `keys`, it is the key set's URL, from which `check` suggests a setting.
#[derive(Debug, thiserror::Error)]
pub enum KeysError {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// The server works, but the URL does not lead to the expected document.
    #[error("{0}")]
    WrongDocument(String),
    #[error("the issuer's name has a placeholder, so it matches no token's iss claim")]
    Placeholder,
    #[error("the issuer's discovery document has no issuer field")]
    NoIssuerField { keys: Uri },
    #[error("the issuer's discovery document gives a different issuer name, {name:?}")]
    IssuerMismatch { name: String, keys: Uri },
    #[error("the URL given for the issuer's keys leads to a discovery document, not a key set")]
    DiscoveryInsteadOfKeys { keys: Uri },
}

pub struct KeyFetcher {
    pub(super) config: config::Issuer,
    fetcher: Arc<Fetcher>,
    discovery: DocumentEndpoint,
    keys: DocumentEndpoint,
    /// The key set's URL in the last valid discovery document.
    discovered_url: Mutex<Option<Uri>>,
    warnings: RateLimiter,
}

impl KeyFetcher {
    pub fn new(config: config::Issuer, fetcher: Arc<Fetcher>) -> Self {
        Self {
            config,
            fetcher,
            discovery: DocumentEndpoint::default(),
            keys: DocumentEndpoint::default(),
            discovered_url: Mutex::default(),
            warnings: RateLimiter::new(1, Duration::from_secs(300)),
        }
    }

    /// Whether a `Retry-After` currently prevents fetching the keys.
    pub(super) fn is_throttled(&self) -> bool {
        self.keys.throttling_error().is_some()
            || self.discovery.throttling_error().is_some() && self.discovered_url.lock().is_none()
    }

    /// If discovery has worked before, and now fails or exceeds `discovery_timeout`, the keys are
    /// fetched from the URL that it last gave.
    pub async fn fetch(&self, discovery_timeout: Duration) -> Result<KeySet, KeysError> {
        if config::Issuer::is_template(&self.config.name) {
            return Err(KeysError::Placeholder);
        }
        let url = match &self.config.keys {
            KeySource::KeySet(url) => url.clone(),
            KeySource::Discovery(url) => self.discover_or_reuse(url, discovery_timeout).await?,
        };
        let document = self.keys.fetch(&self.fetcher, &url).await?;
        if let Some(set) = document.keys.and_then(|it| KeySet::parse(url.clone(), &it)) {
            return Ok(set);
        }
        Err(match document.jwks_uri {
            Some(link) => KeysError::DiscoveryInsteadOfKeys {
                keys: resolve_link(&url, &link)?,
            },
            None => KeysError::WrongDocument(format!("{url} is not a key set")),
        })
    }

    async fn discover_or_reuse(&self, url: &Uri, timeout: Duration) -> Result<Uri, KeysError> {
        let Some(last_url) = self.discovered_url.lock().clone() else {
            return self.discover(url).await;
        };
        let cause = match tokio::time::timeout(timeout, self.discover(url)).await {
            Ok(Ok(keys)) => return Ok(keys),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no response in {}", humantime::format_duration(timeout)),
        };
        if self.warnings.try_acquire() {
            let issuer = self.config.name.as_str();
            tracing::warn!(
                issuer,
                cause,
                "discovery failed, so the key set's last URL is used"
            );
        }
        Ok(last_url)
    }

    /// Reads the discovery document at `url`, and returns the key set's URL.
    async fn discover(&self, url: &Uri) -> Result<Uri, KeysError> {
        let document = self.discovery.fetch(&self.fetcher, url).await?;
        let Some(link) = document.jwks_uri else {
            return Err(KeysError::WrongDocument(format!("{url} has no jwks_uri")));
        };
        let keys = resolve_link(url, &link)?;
        let Some(name) = document.issuer.filter(|name| !name.trim().is_empty()) else {
            return Err(KeysError::NoIssuerField { keys });
        };
        if !self.config.is_named(&name) {
            return Err(KeysError::IssuerMismatch { name, keys });
        }
        *self.discovered_url.lock() = Some(keys.clone());
        Ok(keys)
    }
}

/// The fields that we use from a discovery document or a key set.
#[derive(Default)]
struct IssuerDocument {
    issuer: Option<String>,
    jwks_uri: Option<String>,
    keys: Option<Box<RawValue>>,
}

impl IssuerDocument {
    fn parse(text: &[u8]) -> Option<Self> {
        let mut document = Self::default();
        json::for_members(text, |name, value| match name.as_str() {
            "issuer" => document.issuer = json::read(value),
            "jwks_uri" => document.jwks_uri = json::read(value),
            "keys" => document.keys = Some(value.to_owned()),
            _ => {}
        })?;
        Some(document)
    }
}

/// Fetches one of an issuer's documents, following redirects and obeying `Retry-After`.
#[derive(Default)]
struct DocumentEndpoint {
    /// When the last `Retry-After` ends, and the error to return until then.
    throttled: Mutex<Option<(Instant, Unreachable)>>,
}

impl DocumentEndpoint {
    fn throttling_error(&self) -> Option<Unreachable> {
        let (until, error) = self.throttled.lock().clone()?;
        (Instant::now() < until).then_some(error)
    }

    async fn fetch(&self, fetcher: &Fetcher, url: &Uri) -> Result<IssuerDocument, KeysError> {
        match self.throttling_error() {
            Some(error) => Err(error.into()),
            None => Fetcher::with_timeout(self.get(fetcher, url.clone())).await,
        }
    }

    async fn get(&self, fetcher: &Fetcher, mut url: Uri) -> Result<IssuerDocument, KeysError> {
        for _ in 0..=MAX_REDIRECTS {
            let (head, body) = fetcher.get(&url, HeaderMap::new()).await?.into_parts();
            let header = |name| head.headers.get(name)?.to_str().ok();
            if let Some(location) = header(LOCATION).filter(|_| head.status.is_redirection()) {
                url = resolve_link(&url, location)?;
                continue;
            }
            if head.status.is_success() {
                let body = fetcher.read(body, MAX_DOCUMENT_BYTES).await?;
                let error = || KeysError::WrongDocument(format!("{url} is not a JSON object"));
                return body.parse(IssuerDocument::parse).await.ok_or_else(error);
            }
            let cause = format!("{url} returned {}", head.status);
            return Err(match header(RETRY_AFTER).and_then(parse_retry_after) {
                Some(pause) => self.throttle(pause, &cause).into(),
                None if matches!(head.status.as_u16(), 400 | 404) => {
                    KeysError::WrongDocument(cause)
                }
                None => Unreachable(cause).into(),
            });
        }
        let cause = format!("more than {MAX_REDIRECTS} redirects, the last one to {url}");
        Err(Unreachable(cause).into())
    }

    fn throttle(&self, pause: Duration, cause: &str) -> Unreachable {
        let seconds = pause.as_secs();
        let error = Unreachable(format!(
            "{cause} with Retry-After, so the next try is in {seconds} s"
        ));
        *self.throttled.lock() = Some((Instant::now() + pause, error.clone()));
        error
    }
}

/// Parses a `Retry-After` value, which is a number of seconds or a date.
fn parse_retry_after(value: &str) -> Option<Duration> {
    let pause = match value.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = httpdate::parse_http_date(value).ok()?;
            date.duration_since(SystemTime::now()).ok()?
        }
    };
    Some(pause.min(MAX_RETRY_AFTER))
}

/// Resolves a redirect or a `jwks_uri` against `from`. It never downgrades HTTPS to plain HTTP.
fn resolve_link(from: &Uri, link: &str) -> Result<Uri, Unreachable> {
    Url::parse(&from.to_string())
        .and_then(|from| from.join(link))
        .ok()
        .and_then(|url| config::parse::http_url(url.as_str()).ok())
        .filter(|to| to.scheme_str() == Some("https") || from.scheme_str() == Some("http"))
        .ok_or_else(|| {
            Unreachable(format!(
                "{from} points to {link:?}, which is not a valid URL or downgrades HTTPS to HTTP"
            ))
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_capped() {
        assert_eq!(parse_retry_after("7"), Some(Duration::from_secs(7)));
        for long in ["18446744073709551615", "Fri, 31 Dec 9999 23:59:59 GMT"] {
            assert_eq!(parse_retry_after(long), Some(MAX_RETRY_AFTER), "{long}");
        }
        for ignored in ["", "-1", "soon", "Sun, 06 Nov 1994 08:49:37 GMT"] {
            assert_eq!(parse_retry_after(ignored), None, "{ignored}");
        }
    }
}
