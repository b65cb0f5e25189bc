//! Verifies JWTs, and remembers the good ones. Bad ones take no memory.

use std::{sync::Arc, time::Instant};

use super::{
    BadToken, Error, Token,
    claims::{Jwt, unix_now},
    issuer::Issuer,
    jwk::PublicKey,
    token::Digest,
};
use crate::{
    bounded::{self, Cache},
    config::Oidc,
    ops::Metrics,
    outbound::{Fetcher, Outbound},
    record::UserId,
    task::Owned,
};

/// Some 85,000 tokens.
const REMEMBERED_BYTES: u64 = 16 << 20;

pub struct Verifier {
    rules: Oidc,
    issuers: Vec<Arc<Issuer>>,
    remembered: Cache<Digest, Verified>,
    _refreshers: Vec<Owned>,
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
            _refreshers: issuers
                .iter()
                .map(|issuer| Owned::spawn(issuer.clone().keep_current()))
                .collect(),
            issuers,
            remembered: bounded::cache(REMEMBERED_BYTES, |_, verified| {
                verified.user.as_str().len()
            }),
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
        let jwt = Jwt::parse(token)?;
        let algorithm = jwt.algorithm()?;
        let name = jwt.issuer().ok_or(BadToken::Issuer)?;
        let issuer = self
            .issuers
            .iter()
            .find(|issuer| issuer.config.is_named(name));
        let issuer = issuer.ok_or(BadToken::Issuer)?;
        let expiry = jwt.check_times(unix_now())?;
        jwt.check_audience(&self.rules.audiences)?;
        let key = issuer.signer(&jwt, algorithm).await?;
        let user = jwt.user(&self.rules)?;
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
}
