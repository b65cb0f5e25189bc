//! The state that the two API listeners share, from which each builds its own services.

use std::sync::Arc;

use crate::{
    api::{Services, Translator, UserApi},
    auth::{Auth, Entitlements, SignatureCheck, Verifier},
    config::{self, Config},
    mirror::Mirror,
    ops::{Dependency, Metrics},
    outbound::Outbound,
    proxy::Proxy,
    search::{Opa, SearchFilter},
    store::Records,
};

/// A field is `None` if its feature is switched off.
pub(super) struct Shared<'a> {
    config: &'a Config,
    outbound: &'a Outbound,
    metrics: &'a Metrics,
    users: Option<Users<'a>>,
    upstream_health: Option<Arc<Dependency>>,
    mirror_health: Option<Arc<Dependency>>,
    opa_health: Option<Arc<Dependency>>,
}

/// What the user routes share: the store with its cache, and the cache of verified tokens.
struct Users<'a> {
    config: &'a config::UserApi,
    records: Arc<Records>,
    verifier: Option<Verifier>,
    entitlements_health: Arc<Dependency>,
    signature_check: Option<Arc<SignatureCheck>>,
}

impl<'a> Shared<'a> {
    pub async fn start(
        config: &'a Config,
        outbound: &'a Outbound,
        metrics: &'a Metrics,
    ) -> anyhow::Result<Self> {
        let users = match &config.user_api {
            Some(api) => Some(Users::start(api, outbound, metrics).await?),
            None => None,
        };
        let upstream = config.upstream.as_ref().map(|upstream| &upstream.url);
        let mirror = upstream.filter(|_| config.mirror_writes);
        let opa = config.search_rule.is_some().then_some(&config.opa_url);
        Ok(Self {
            config,
            outbound,
            metrics,
            users,
            upstream_health: upstream.map(|url| metrics.dependency("upstream", url)),
            mirror_health: mirror.map(|url| metrics.dependency("mirror", url)),
            opa_health: opa.map(|url| metrics.dependency("opa", url)),
        })
    }

    pub fn records(&self) -> Option<Arc<Records>> {
        Some(self.users.as_ref()?.records.clone())
    }

    /// Each listener has its own clients for Entitlements, the Policy Service and OPA, so that a
    /// flood on one listener cannot use up the other's connections.
    pub fn services(&self) -> Services {
        let proxy = self.proxy();
        Services {
            translator: self.translator(proxy.clone()),
            user_api: self.user_api(),
            proxy,
        }
    }

    fn user_api(&self) -> Option<Arc<UserApi>> {
        let users = self.users.as_ref()?;
        let auth = Auth {
            verifier: users.verifier.as_ref().map(Verifier::for_listener),
            entitlements: Entitlements::new(
                &users.config.entitlements,
                self.outbound,
                users.entitlements_health.clone(),
                self.metrics.entitlements_cache(),
                users.signature_check.clone(),
            ),
        };
        let (timeout, records) = (self.config.timeout, users.records.clone());
        Some(UserApi::new(users.config, timeout, auth, records, self.mirror()).into())
    }

    fn mirror(&self) -> Option<Mirror> {
        let (upstream, health) = (self.config.upstream.as_ref()?, self.mirror_health.clone()?);
        Some(Mirror::new(&upstream.url, self.outbound, health))
    }

    fn translator(&self, proxy: Option<Arc<Proxy>>) -> Option<Translator> {
        let (rule, health) = (self.config.search_rule.clone()?, self.opa_health.clone()?);
        let opa = Opa::new(&self.config.opa_url, self.outbound, health);
        Some(Translator {
            proxy: proxy?,
            filter: SearchFilter::new(rule, opa, self.config.timeout, self.metrics),
        })
    }

    fn proxy(&self) -> Option<Arc<Proxy>> {
        let upstream = self.config.upstream.as_ref()?;
        let health = self.upstream_health.clone()?;
        Some(Proxy::new(upstream, self.outbound, health).into())
    }
}

impl<'a> Users<'a> {
    async fn start(
        config: &'a config::UserApi,
        outbound: &Outbound,
        metrics: &Metrics,
    ) -> anyhow::Result<Self> {
        if config.oidc.is_none() && config.entitlements.trust_unverified_tokens {
            tracing::warn!(
                "SIDECAR_TRUST_UNVERIFIED_TOKENS is on, so anyone can forge a token unless \
                Entitlements verifies signatures"
            );
        }
        let start_verifier = |oidc| Verifier::start(oidc, outbound, metrics);
        Ok(Self {
            config,
            records: Arc::new(Records::open(&config.store, outbound, metrics).await?),
            verifier: config.oidc.as_ref().map(start_verifier),
            entitlements_health: metrics.dependency("entitlements", &config.entitlements.url),
            signature_check: SignatureCheck::new(config, metrics),
        })
    }
}
