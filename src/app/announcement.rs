//! The log's first lines: where the sidecar listens, and what it calls. They hold no secret.

use std::time::Duration;

use super::ports::Listeners;
use crate::config::{Config, StoreUrl};

/// The default of `http.send`.
const OPA_WAITS: Duration = Duration::from_secs(5);

pub(super) fn write(config: &Config, listeners: &Listeners) {
    let service = listeners.service.as_ref().map(|service| service.address);
    let api = config.user_api.as_ref();
    let issuers = api
        .and_then(|api| api.oidc.as_ref())
        .map(|oidc| oidc.issuers.iter().map(|issuer| &*issuer.name));
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        local = %listeners.local.address,
        service = service.map(display),
        ops = %listeners.ops.address,
        tls = service.map(|_| config.tls.is_some()),
        store = api.map(|api| display(&api.store.url)),
        key_prefix = api.map(|api| api.store.prefix.as_str()),
        max_staleness = api.map(|api| display(humantime::format_duration(api.store.max_staleness))),
        issuers = issuers.map(|names| names.collect::<Vec<_>>().join(",")),
        entitlements = api.map(|api| display(&api.entitlements.url)),
        upstream = config.upstream.as_ref().map(|upstream| display(&upstream.url)),
        mirror_writes = config.mirror_writes.then_some(true),
        search_rule = config.search_rule.as_ref().map(display),
        opa = config.search_rule.as_ref().map(|_| display(&config.opa_url)),
        "listening"
    );
    warn_of_risks(config);
}

fn warn_of_risks(config: &Config) {
    let Some(api) = &config.user_api else { return };
    if config.timeout >= OPA_WAITS {
        tracing::warn!(
            "SIDECAR_TIMEOUT outlasts the 5 s for which OPA waits; a bare number is seconds"
        );
    }
    if api.store.url == StoreUrl::Memory {
        tracing::warn!(
            "memory:// keeps records in this process only: no other pod sees them, and a restart loses them"
        );
    }
}
