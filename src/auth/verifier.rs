//! Verifies JWTs against the configured issuers, and caches the valid ones. Rejected tokens are not
//! cached, so a flood of them evicts nothing.

use std::{sync::Arc, time::Instant};

use super::{
    error::{BadToken, Error},
    issuer::IssuerKeys,
    jwk::PublicKey,
    jwt::{Jwt, unix_now},
    token::{Digest, Token},
};
use crate::{
    cache::{self, Cache},
    config::Oidc,
    ops::{Metrics, RateLimiter},
    outbound::{Fetcher, Outbound},
    record::UserId,
    task::AbortOnDrop,
};

/// This holds about 85,000 tokens.
const CACHE_BYTES: u64 = 16 << 20;

pub struct Verifier {
    oidc: Oidc,
    issuers: Vec<TrustedIssuer>,
    cache: Arc<Cache<Digest, VerifiedToken>>,
    refresh_tasks: Arc<[AbortOnDrop]>,
}

struct TrustedIssuer {
    keys: Arc<IssuerKeys>,
    refresh_limit: RateLimiter,
}

#[derive(Clone)]
struct VerifiedToken {
    user: UserId,
    expiry: f64,
    key: Arc<PublicKey>,
}

impl TrustedIssuer {
    fn new(keys: &Arc<IssuerKeys>) -> Self {
        Self {
            keys: keys.clone(),
            refresh_limit: IssuerKeys::new_refresh_limit(),
        }
    }
}

impl Verifier {
    /// Starts a task for each issuer that keeps its keys up to date.
    pub fn start(oidc: &Oidc, outbound: &Outbound, metrics: &Metrics) -> Self {
        let fetcher = Arc::new(Fetcher::new(outbound));
        let mut issuers = Vec::new();
        let mut refresh_tasks = Vec::new();
        for issuer in &oidc.issuers {
            let health = metrics.dependency("issuer", &issuer.name);
            let keys = Arc::new(IssuerKeys::new(issuer.clone(), fetcher.clone(), health));
            issuers.push(TrustedIssuer::new(&keys));
            refresh_tasks.push(AbortOnDrop::spawn(keys.refresh_periodically()));
        }
        let heap_bytes = |_: &Digest, token: &VerifiedToken| token.user.as_str().len();
        Self {
            oidc: oidc.clone(),
            issuers,
            cache: Arc::new(cache::bounded(CACHE_BYTES, heap_bytes)),
            refresh_tasks: refresh_tasks.into(),
        }
    }

    /// Returns a verifier that shares the keys and the cache, but has its own limits on key
    /// refreshes. Bad tokens on one listener then cannot delay a new key on another.
    pub fn for_listener(&self) -> Self {
        let issuers = self.issuers.iter().map(|it| TrustedIssuer::new(&it.keys));
        Self {
            oidc: self.oidc.clone(),
            issuers: issuers.collect(),
            cache: self.cache.clone(),
            refresh_tasks: self.refresh_tasks.clone(),
        }
    }

    /// Returns the user id of a valid token.
    pub async fn user(&self, token: &Token<'_>, deadline: Instant) -> Result<UserId, Error> {
        match self.cache.get(&token.digest) {
            Some(hit) if unix_now() < hit.expiry && !hit.key.is_withdrawn() => Ok(hit.user),
            // The slow path is boxed, so that the future stays small for a cache hit.
            _ => Box::pin(tokio::time::timeout_at(deadline.into(), self.verify(token)))
                .await
                .unwrap_or(Err(Error::IssuerUnavailable)),
        }
    }

    async fn verify(&self, token: &Token<'_>) -> Result<UserId, Error> {
        // Any unauthenticated caller can cause a wait for keys, so the parsed claims, which can be
        // large, are dropped before it.
        let (signature, issuer, expiry, user) = {
            let jwt = Jwt::parse(token)?;
            let signature = jwt.signature()?;
            let issuer = jwt.claims.issuer().and_then(|name| self.issuer(name));
            let issuer = issuer.ok_or(BadToken::Issuer)?;
            let expiry = jwt.claims.check_times(unix_now())?;
            jwt.claims.check_audience(&self.oidc.audiences)?;
            (signature, issuer, expiry, jwt.claims.user(&self.oidc))
        };
        let key = issuer
            .keys
            .verify(&signature, &issuer.refresh_limit)
            .await?;
        let user = user?;
        let verified = VerifiedToken {
            user: user.clone(),
            expiry,
            key,
        };
        self.cache.insert(token.digest, verified);
        Ok(user)
    }

    fn issuer(&self, name: &str) -> Option<&TrustedIssuer> {
        let find = |name| self.issuers.iter().find(|it| it.keys.is_named(name));
        match name {
            // Google's ID tokens give their issuer with or without the scheme.
            "accounts.google.com" => find(name).or_else(|| find("https://accounts.google.com")),
            _ => find(name),
        }
    }
}
