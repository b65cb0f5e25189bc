//! Caches one issuer's public keys, and refreshes them periodically and when a token needs it.
//! While the issuer is down, the last keys that were fetched stay in use.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    error::{BadToken, Error},
    jwk::{KeySet, PublicKey},
    jwt::Signature,
    key_fetcher::{KeyFetcher, KeysError},
};
use crate::{
    config,
    ops::{Dependency, RateLimiter},
    outbound::Fetcher,
    task::{Backoff, SingleFlight},
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(300);
/// Anyone can send a token that no key verifies, so the refreshes that those cause are limited.
const ON_DEMAND_INTERVAL: Duration = Duration::from_secs(5);
/// How long a request waits for discovery before the key set's last known URL is used.
const ON_DEMAND_DISCOVERY_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct IssuerKeys {
    fetcher: KeyFetcher,
    health: Arc<Dependency>,
    state: Mutex<KeyState>,
    refreshes: SingleFlight<(), ()>,
}

#[derive(Default)]
struct KeyState {
    keys: Arc<[Arc<PublicKey>]>,
    last_refresh_succeeded: bool,
}

impl IssuerKeys {
    pub fn new(config: config::Issuer, fetcher: Arc<Fetcher>, health: Arc<Dependency>) -> Self {
        Self {
            fetcher: KeyFetcher::new(config, fetcher),
            health,
            state: Mutex::default(),
            refreshes: SingleFlight::new(Duration::MAX, 1),
        }
    }

    /// Returns a new limit on the refreshes that tokens may cause, for [`Self::verify`].
    pub fn new_refresh_limit() -> RateLimiter {
        RateLimiter::new(1, ON_DEMAND_INTERVAL)
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.fetcher.config.is_named(name)
    }

    /// Never returns. A failed refresh, including one that a token caused, is retried with
    /// back-off.
    pub async fn refresh_periodically(self: Arc<Self>) {
        let mut backoff = Backoff::new(Duration::from_millis(250), ON_DEMAND_INTERVAL);
        let mut refresh_at = Instant::now();
        loop {
            if Instant::now() >= refresh_at || !self.state.lock().last_refresh_succeeded {
                self.refresh(Fetcher::TIMEOUT).await;
                let jitter = 1.0 - fastrand::f64() / 10.0;
                refresh_at = Instant::now() + REFRESH_INTERVAL.mul_f64(jitter);
            }
            backoff.pause().await;
        }
    }

    /// Returns the key that verifies the signature. If none does, it refreshes the keys and tries
    /// again. It does so even if the key id is known, because a new key may reuse an old id.
    pub async fn verify(
        self: &Arc<Self>,
        signature: &Signature<'_>,
        refresh_limit: &RateLimiter,
    ) -> Result<Arc<PublicKey>, Error> {
        let mut key = self.find_signing_key(signature);
        if key.is_err() && self.may_refresh(refresh_limit) {
            self.refresh(ON_DEMAND_DISCOVERY_TIMEOUT).await;
            key = self.find_signing_key(signature);
        }
        if key.is_err() && !self.state.lock().last_refresh_succeeded {
            return Err(Error::IssuerUnavailable);
        }
        Ok(key?)
    }

    fn find_signing_key(&self, signature: &Signature) -> Result<Arc<PublicKey>, BadToken> {
        let keys = self.state.lock().keys.clone();
        let key_id = signature.key_id.as_deref();
        // If the token or the key has no id, the key is tried.
        let mut candidates = keys
            .iter()
            .filter(|key| key_id.zip(key.id()).is_none_or(|(a, b)| a == b));
        match candidates.find(|key| key.verifies(signature)) {
            Some(key) => Ok(key.clone()),
            None if key_id.is_some() && keys.iter().any(|key| key.id() == key_id) => {
                Err(BadToken::Signature)
            }
            None => Err(BadToken::UnknownKey),
        }
    }

    /// Joining a refresh that is already in progress does not count against the limit.
    fn may_refresh(&self, limit: &RateLimiter) -> bool {
        self.refreshes.has_call_for(&()) || !self.fetcher.is_throttled() && limit.try_acquire()
    }

    async fn refresh(self: &Arc<Self>, discovery_timeout: Duration) {
        if self.fetcher.is_throttled() {
            return;
        }
        let this = self.clone();
        let call = async move { this.update(this.fetcher.fetch(discovery_timeout).await) };
        // All callers share one call, so the limit on calls is never exceeded.
        let _ = self.refreshes.share(&(), call, |(), ()| {}).await;
    }

    /// A failed fetch keeps the old keys. A valid but empty key set withdraws them all.
    fn update(&self, fetched: Result<KeySet, KeysError>) {
        let mut state = self.state.lock();
        state.last_refresh_succeeded = fetched.as_ref().is_ok_and(|set| set.usable_keys() > 0);
        let fetched = match fetched {
            Ok(set) => set,
            Err(error) => return self.health.call_failed(&error),
        };
        match fetched.error() {
            Some(error) => self.health.call_failed(&error),
            None => self.health.call_succeeded(),
        }
        for key in state.keys.iter().filter(|key| !fetched.keys.contains(key)) {
            key.withdraw();
        }
        // Cached tokens point to their key, so an unchanged key must keep its allocation.
        let reuse_or_add = |key: PublicKey| {
            let existing = state.keys.iter().find(|old| ***old == key);
            existing.cloned().unwrap_or_else(|| Arc::new(key))
        };
        state.keys = fetched.keys.into_iter().map(reuse_or_add).collect();
    }
}
