//! Verifies JWTs, and remembers the good ones. Bad ones take no memory.

use std::{sync::Arc, time::Instant};

use super::{
    claims::unix_now,
    error::{BadToken, Error},
    issuer::Issuer,
    jwk::PublicKey,
    jwt::Jwt,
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

/// Some 85,000 tokens.
const REMEMBERED_BYTES: u64 = 16 << 20;

pub struct Verifier {
    rules: Oidc,
    issuers: Vec<(Arc<Issuer>, RateLimiter)>,
    remembered: Arc<Cache<Digest, Verified>>,
    refreshers: Arc<[AbortOnDrop]>,
}

#[derive(Clone)]
struct Verified {
    user: UserId,
    expiry: f64,
    key: Arc<PublicKey>,
}

impl Verifier {
    pub fn start(rules: &Oidc, outbound: &Outbound, metrics: &Metrics) -> Self {
        let fetcher = Arc::new(Fetcher::new(outbound));
        let issuers = rules.issuers.iter().map(|issuer| {
            let health = metrics.dependency("issuer", &issuer.name);
            Arc::new(Issuer::new(issuer.clone(), fetcher.clone(), health))
        });
        let issuers: Vec<_> = issuers.collect();
        Self {
            rules: rules.clone(),
            refreshers: issuers
                .iter()
                .map(|issuer| AbortOnDrop::spawn(issuer.clone().keep_current()))
                .collect(),
            issuers: issuers
                .into_iter()
                .map(|it| (it, Issuer::new_demands()))
                .collect(),
            remembered: Arc::new(cache::bounded(
                REMEMBERED_BYTES,
                |_, verified: &Verified| verified.user.as_str().len(),
            )),
        }
    }

    /// With the same keys and tokens. Strangers on one listener cannot use up another's refreshes.
    pub fn for_listener(&self) -> Self {
        let issuers = self.issuers.iter();
        Self {
            rules: self.rules.clone(),
            issuers: issuers
                .map(|(it, _)| (it.clone(), Issuer::new_demands()))
                .collect(),
            remembered: self.remembered.clone(),
            refreshers: self.refreshers.clone(),
        }
    }

    pub async fn user(&self, token: &Token<'_>, deadline: Instant) -> Result<UserId, Error> {
        match self.remembered.get(&token.digest) {
            Some(known) if unix_now() < known.expiry && !known.key.is_retired() => Ok(known.user),
            // Boxed, so that the common case keeps a small future.
            _ => Box::pin(tokio::time::timeout_at(deadline.into(), self.verify(token)))
                .await
                .unwrap_or(Err(Error::IssuerUnavailable)),
        }
    }

    async fn verify(&self, token: &Token<'_>) -> Result<UserId, Error> {
        // The claims are dropped before the wait for a key, which any stranger can cause.
        let (signature, (issuer, demands), expiry, user) = {
            let jwt = Jwt::parse(token)?;
            let signature = jwt.signature()?;
            let issuer = jwt.claims.issuer().and_then(|name| self.issuer(name));
            let issuer = issuer.ok_or(BadToken::Issuer)?;
            let expiry = jwt.claims.check_times(unix_now())?;
            jwt.claims.check_audience(&self.rules.audiences)?;
            (signature, issuer, expiry, jwt.claims.user(&self.rules))
        };
        let key = issuer.signer(&signature, demands).await?;
        let user = user?;
        self.remembered.insert(
            token.digest,
            Verified {
                user: user.clone(),
                expiry,
                key,
            },
        );
        Ok(user)
    }

    fn issuer(&self, name: &str) -> Option<&(Arc<Issuer>, RateLimiter)> {
        let named = |name| {
            self.issuers
                .iter()
                .find(|(it, _)| it.config().is_named(name))
        };
        match name {
            // Google's ID tokens spell their issuer both ways.
            "accounts.google.com" => named(name).or_else(|| named("https://accounts.google.com")),
            _ => named(name),
        }
    }
}
