//! Keeps one issuer's key set current. The last good keys outlive an outage.

mod document;
mod key_set;
mod publisher;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use key_set::KeySet;
use parking_lot::Mutex;
pub use publisher::{KeyFetcher, KeysError};

use super::{
    error::{BadToken, Error},
    jwk::PublicKey,
    jwt::Signature,
};
use crate::{
    config,
    ops::{Dependency, RateLimiter},
    outbound::Fetcher,
    task::{Backoff, SingleFlight},
};

const REFRESH_EVERY: Duration = Duration::from_secs(300);
/// Anyone can send a token that no key verifies, so those may not cause more refreshes than this.
const DEMAND_EVERY: Duration = Duration::from_secs(5);
/// How long a request waits for discovery, when the key set's last URL is known.
const DISCOVERY_ON_DEMAND: Duration = Duration::from_millis(500);

pub(super) struct Issuer {
    publisher: KeyFetcher,
    health: Arc<Dependency>,
    state: Mutex<State>,
    refreshes: SingleFlight<(), ()>,
}

#[derive(Default)]
struct State {
    keys: Arc<[Arc<PublicKey>]>,
    latest_refresh_succeeded: bool,
}

impl Issuer {
    pub fn new(config: config::Issuer, fetcher: Arc<Fetcher>, health: Arc<Dependency>) -> Self {
        Self {
            publisher: KeyFetcher::new(config, fetcher),
            health,
            state: Mutex::default(),
            refreshes: SingleFlight::new(Duration::MAX, 1),
        }
    }

    /// The refreshes that one listener's callers may cause.
    pub fn new_demands() -> RateLimiter {
        RateLimiter::new(1, DEMAND_EVERY)
    }

    pub fn config(&self) -> &config::Issuer {
        &self.publisher.config
    }

    pub async fn keep_current(self: Arc<Self>) {
        let mut retry = Backoff::new(Duration::from_millis(250), DEMAND_EVERY);
        let mut refresh_at = Instant::now();
        loop {
            if Instant::now() >= refresh_at || !self.state.lock().latest_refresh_succeeded {
                self.refresh(Fetcher::TIMEOUT).await;
                refresh_at = Instant::now() + REFRESH_EVERY.mul_f64(1.0 - fastrand::f64() / 10.0);
            }
            retry.pause().await;
        }
    }

    /// A wrong signature is treated as an unknown key is, since a new key may have an old one's id.
    pub async fn signer(
        self: &Arc<Self>,
        signature: &Signature<'_>,
        demands: &RateLimiter,
    ) -> Result<Arc<PublicKey>, Error> {
        let mut found = self.find_signer(signature);
        if found.is_err() && self.may_await_refresh(demands) {
            self.refresh(DISCOVERY_ON_DEMAND).await;
            found = self.find_signer(signature);
        }
        match found {
            Err(_) if !self.state.lock().latest_refresh_succeeded => Err(Error::IssuerUnavailable),
            found => Ok(found?),
        }
    }

    fn find_signer(&self, signature: &Signature) -> Result<Arc<PublicKey>, BadToken> {
        let keys = self.state.lock().keys.clone();
        let wanted = signature.key_id.as_deref();
        let mut candidates = keys
            .iter()
            .filter(|key| wanted.zip(key.id()).is_none_or(|(a, b)| a == b));
        match candidates.find(|key| key.made(signature)) {
            Some(key) => Ok(key.clone()),
            None if wanted.is_some() && keys.iter().any(|key| key.id() == wanted) => {
                Err(BadToken::Signature)
            }
            None => Err(BadToken::UnknownKey),
        }
    }

    fn may_await_refresh(&self, demands: &RateLimiter) -> bool {
        self.refreshes.is_open(&())
            || !self.publisher.has_asked_for_a_pause() && demands.try_acquire()
    }

    async fn refresh(self: &Arc<Self>, discovery_time: Duration) {
        if self.publisher.has_asked_for_a_pause() {
            return;
        }
        let issuer = self.clone();
        let call = async move { issuer.accept(issuer.publisher.key_set(discovery_time).await) };
        // With one key there is one flight, so there is always room.
        let _ = self.refreshes.share(&(), call, |(), ()| {}).await;
    }

    fn accept(&self, fetched: Result<KeySet, KeysError>) {
        let mut state = self.state.lock();
        state.latest_refresh_succeeded = fetched.as_ref().is_ok_and(|set| set.usable() > 0);
        let fetched = match fetched {
            Ok(set) => set,
            Err(error) => return self.health.call_failed(&error),
        };
        match fetched.usable() {
            0 => self
                .health
                .call_failed(&format_args!("it has {}", fetched.why_useless())),
            _ => self.health.call_succeeded(),
        }
        let withdrawn = state.keys.iter().filter(|key| !fetched.keys.contains(key));
        withdrawn.for_each(|key| key.retire());
        let kept_or_new = |key: PublicKey| {
            let kept = state.keys.iter().find(|old| ***old == key);
            kept.cloned().unwrap_or_else(|| Arc::new(key))
        };
        state.keys = fetched.keys.into_iter().map(kept_or_new).collect();
    }
}
