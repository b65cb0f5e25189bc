//! Keeps one issuer's key set current. The last good keys outlive an outage.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, Uri, header::LOCATION};
use jsonwebtoken::Algorithm;
use parking_lot::Mutex;
use serde_json::Value;
use url::Url;

use super::{BadToken, Error, claims::Jwt, jwk::PublicKey};
use crate::{
    config::{self, KeySource},
    ops::Dependency,
    outbound::{Fetcher, Unreachable},
    task::{Backoff, Flights},
};

const REFRESH_EVERY: Duration = Duration::from_secs(300);
/// Anyone can send a token with an unknown key id, so those may not cause more refreshes than this.
const DEMAND_EVERY: Duration = Duration::from_secs(5);
const MAX_DOCUMENT_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;

/// Marks the error for a discovery document that names another issuer.
pub const CALLS_ITSELF: &str = "calls itself";

pub(super) struct Issuer {
    pub config: config::Issuer,
    fetcher: Arc<Fetcher>,
    health: Arc<Dependency>,
    state: Mutex<State>,
    refreshes: Flights<(), ()>,
}

#[derive(Default)]
struct State {
    keys: Arc<[Arc<PublicKey>]>,
    latest_refresh_succeeded: bool,
    last_demand: Option<Instant>,
}

impl Issuer {
    pub fn new(config: config::Issuer, fetcher: Arc<Fetcher>, health: Arc<Dependency>) -> Self {
        Self {
            config,
            fetcher,
            health,
            state: Mutex::default(),
            refreshes: Flights::new(Duration::MAX, 1),
        }
    }

    pub async fn keep_current(self: Arc<Self>) {
        let mut retry = Backoff::new(Duration::from_millis(250), DEMAND_EVERY);
        let mut refresh_at = Instant::now();
        loop {
            if Instant::now() >= refresh_at || !self.state.lock().latest_refresh_succeeded {
                self.refresh().await;
                refresh_at = Instant::now() + REFRESH_EVERY.mul_f64(1.0 - fastrand::f64() / 10.0);
            }
            retry.pause().await;
        }
    }

    /// The key that signed `jwt`.
    pub async fn signer(
        self: &Arc<Self>,
        jwt: &Jwt<'_>,
        algorithm: Algorithm,
    ) -> Result<Arc<PublicKey>, Error> {
        let mut found = self.find_signer(jwt, algorithm);
        if matches!(found, Err(BadToken::UnknownKey)) && self.may_await_refresh() {
            self.refresh().await;
            found = self.find_signer(jwt, algorithm);
        }
        match found {
            Err(BadToken::UnknownKey) if !self.state.lock().latest_refresh_succeeded => {
                Err(Error::IssuerUnavailable)
            }
            found => Ok(found?),
        }
    }

    fn find_signer(&self, jwt: &Jwt, algorithm: Algorithm) -> Result<Arc<PublicKey>, BadToken> {
        let keys = self.state.lock().keys.clone();
        let wanted = jwt.key_id();
        let mut candidates = keys
            .iter()
            .filter(|key| wanted.zip(key.id()).is_none_or(|(a, b)| a == b));
        match candidates.find(|key| key.signed(jwt, algorithm)) {
            Some(key) => Ok(key.clone()),
            None if wanted.is_some() && keys.iter().any(|key| key.id() == wanted) => {
                Err(BadToken::Signature)
            }
            None => Err(BadToken::UnknownKey),
        }
    }

    fn may_await_refresh(&self) -> bool {
        if self.refreshes.is_open(&()) {
            return true;
        }
        let last_demand = &mut self.state.lock().last_demand;
        let due = last_demand.is_none_or(|last| last.elapsed() >= DEMAND_EVERY);
        if due {
            *last_demand = Some(Instant::now());
        }
        due
    }

    async fn refresh(self: &Arc<Self>) {
        let issuer = self.clone();
        let call = async move { issuer.accept(fetch_keys(&issuer.fetcher, &issuer.config).await) };
        // With one key there is one flight, so there is always room.
        let _ = self.refreshes.share(&(), call, |(), ()| {}).await;
    }

    fn accept(&self, fetched: Result<Vec<PublicKey>, Unreachable>) {
        let mut state = self.state.lock();
        state.latest_refresh_succeeded = fetched.as_ref().is_ok_and(|keys| !keys.is_empty());
        let fetched = match fetched {
            Ok(keys) => keys,
            Err(error) => return self.health.call_failed(&error),
        };
        if fetched.is_empty() {
            self.health
                .call_failed(&"its key set holds no key that can verify a signature");
        } else {
            self.health.call_succeeded();
        }
        state
            .keys
            .iter()
            .filter(|key| !fetched.contains(key))
            .for_each(|key| key.retire());
        let kept_or_new = |key: PublicKey| {
            state
                .keys
                .iter()
                .find(|old| ***old == key)
                .cloned()
                .unwrap_or_else(|| Arc::new(key))
        };
        state.keys = fetched.into_iter().map(kept_or_new).collect();
    }
}

pub async fn fetch_keys(
    fetcher: &Fetcher,
    issuer: &config::Issuer,
) -> Result<Vec<PublicKey>, Unreachable> {
    Fetcher::within_timeout(async {
        let url = match &issuer.keys {
            KeySource::KeySet(url) => url.clone(),
            KeySource::Discovery(url) => discover(fetcher, issuer, url).await?,
        };
        let set = document(fetcher, &url).await?;
        let keys = set["keys"]
            .as_array()
            .ok_or_else(|| Unreachable(format!("{url} is not a key set")))?;
        Ok(keys.iter().filter_map(PublicKey::from_jwk).collect())
    })
    .await
}

async fn discover(
    fetcher: &Fetcher,
    issuer: &config::Issuer,
    url: &Uri,
) -> Result<Uri, Unreachable> {
    let discovery = document(fetcher, url).await?;
    if let Some(name) = discovery["issuer"]
        .as_str()
        .filter(|name| !issuer.is_named(name))
    {
        return Err(Unreachable(format!(
            "the issuer {CALLS_ITSELF} {name:?}, not {:?}",
            issuer.name
        )));
    }
    let keys = discovery["jwks_uri"].as_str();
    follow(
        url,
        keys.ok_or_else(|| Unreachable(format!("{url} has no jwks_uri")))?,
    )
}

async fn document(fetcher: &Fetcher, url: &Uri) -> Result<Value, Unreachable> {
    let mut url = url.clone();
    for _ in 0..=MAX_REDIRECTS {
        let (head, body) = fetcher.get(&url, HeaderMap::new()).await?.into_parts();
        match head
            .headers
            .get(LOCATION)
            .and_then(|location| location.to_str().ok())
        {
            Some(location) if head.status.is_redirection() => url = follow(&url, location)?,
            _ if head.status.is_success() => {
                let answer = fetcher.read(body, MAX_DOCUMENT_BYTES).await?;
                let json = answer
                    .parse(|bytes| serde_json::from_slice(bytes).ok())
                    .await;
                return json.ok_or_else(|| Unreachable(format!("{url} did not answer with JSON")));
            }
            _ => return Err(Unreachable(format!("{url} answered {}", head.status))),
        }
    }
    Err(Unreachable(format!(
        "more than {MAX_REDIRECTS} redirects, the last to {url}"
    )))
}

/// Keys that were asked for over HTTPS never come over plain HTTP.
fn follow(from: &Uri, link: &str) -> Result<Uri, Unreachable> {
    let joined = Url::parse(&from.to_string())
        .and_then(|from| from.join(link))
        .ok();
    joined
        .and_then(|url| config::parse::http_url(url.as_str()).ok())
        .filter(|to| to.scheme_str() == Some("https") || from.scheme_str() == Some("http"))
        .ok_or_else(|| {
            Unreachable(format!(
                "{from} points to {link:?}, which is not a URL as secure as its own"
            ))
        })
}
