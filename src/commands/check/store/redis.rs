//! Checks each Redis primary for `check`: it must be the only one at its address, evict no keys,
//! and send cache invalidations.

use std::sync::Arc;

use super::{advice::advice, overrides::Primary};
use crate::{
    commands::report::Report,
    config::{self, Address, Layout, RedisUrl},
    outbound::Outbound,
    store::{
        Cause, Outage,
        redis::{self, Cmd, Dialer, Redis, RedisConnection},
    },
};

/// Returns the primaries that could be reached.
pub async fn check(
    url: &RedisUrl,
    config: &config::Store,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<Vec<Primary>> {
    let dialer = Dialer::new(url, config, outbound);
    let mut primaries = Vec::new();
    for address in Redis::find_primaries(url, config, outbound).await? {
        let server = match connect(&address, &dialer, url, config).await {
            Ok(server) => server,
            Err(outage) => {
                report.fault("store", &outage, advice(&outage, config));
                continue;
            }
        };
        let has_several = has_several_primaries(&server, &address, &dialer, config);
        let has_several = dialer.with_timeout(&address, has_several);
        if url.layout == Layout::Single && has_several.await.unwrap_or(false) {
            report.fault(
                "store",
                format_args!("connections to {address} reach several primaries, so pods would not share their records"),
                "Point SIDECAR_STORE_URL at one primary, or use redis-sentinel:// or redis-cluster://.",
            );
        }
        let policy = dialer
            .with_timeout(&address, eviction_policy(&server))
            .await;
        let evicts = policy
            .as_ref()
            .ok()
            .map(|(policy, _)| policy != "noeviction");
        report_eviction(&address, policy, report);
        match redis::check_tracking(&server, &dialer, config.prefix.as_str()).await {
            Ok(()) => report.ok("tracking", format_args!("{address} sends cache invalidations")),
            Err(outage) => report.warn(
                "tracking",
                outage,
                "Records stay fresh, but each pod reads them again after SIDECAR_MAX_STALENESS. For tracking, use \
                 Redis 6 or later with no proxy, and grant +client|tracking (on a Cluster, +cluster|nodes too; before 6.2.2, +hello).",
            ),
        }
        let persistence = server.run(Cmd::new("INFO", ["persistence"]));
        let persistence = dialer.with_timeout(&address, persistence).await.ok();
        let has_aof = persistence.and_then(|it| Some(it.as_string()?.contains("aof_enabled:1")));
        primaries.push(Primary {
            address: address.clone(),
            server: server.clone(),
            evicts,
            has_aof,
        });
    }
    Ok(primaries)
}

fn report_eviction(address: &Address, policy: Result<(String, bool), Outage>, report: &mut Report) {
    match policy {
        Ok((policy, _)) if policy == "noeviction" => {
            report.ok("eviction", format_args!("{address} evicts nothing"));
        }
        Ok((policy, has_limit)) => {
            let finding = format!(
                "{address} has maxmemory-policy {policy}, so a full server drops records early"
            );
            let advice = "Set maxmemory-policy to noeviction. ElastiCache Serverless does not allow that, so keep \
                its data well below its storage limit.";
            if has_limit {
                report.fault("eviction", finding, advice);
            } else {
                report.warn("eviction", finding + "; it has no maxmemory yet", advice);
            }
        }
        Err(outage) => report.warn(
            "eviction",
            format_args!("cannot read maxmemory-policy: {outage}"),
            "Make sure that maxmemory-policy is noeviction, or grant +info to have it checked. Without +info, \
             the sidecar cannot report evicted keys or an empty restart either.",
        ),
    }
}

/// Connects, and fails if the URL is not for a Cluster but the server redirects any of a sample of
/// keys. Cluster mode alone is no fault, because one address may serve a whole Cluster.
async fn connect(
    address: &Address,
    dialer: &Dialer,
    url: &RedisUrl,
    config: &config::Store,
) -> Result<Arc<RedisConnection>, Outage> {
    const KEYS_TRIED: usize = 32;
    let server = dialer.connect(address).await?;
    if url.layout == Layout::Cluster {
        return Ok(server);
    }
    for number in 0..KEYS_TRIED {
        let key = format!("{}:{number}", config.prefix.probe_key().as_str());
        let read = server.run(Cmd::new("PTTL", [key.as_str()]));
        dialer.with_timeout(address, read).await?;
    }
    Ok(server)
}

/// Whether a new connection reaches a primary that lacks a key written through `server`. A replica
/// does not count, because it rejects the `DEL`.
async fn has_several_primaries(
    server: &RedisConnection,
    address: &Address,
    dialer: &Dialer,
    config: &config::Store,
) -> Result<bool, Outage> {
    const CONNECTIONS_TRIED: usize = 4;
    let probe_key = config.prefix.probe_key();
    let key = format!("{}:{:x}", probe_key.as_str(), fastrand::u64(..));
    for _ in 0..CONNECTIONS_TRIED {
        server.run(Cmd::new("SET", [&key, "", "EX", "60"])).await?;
        let other = dialer.connect(address).await?;
        let removed = other.run(Cmd::new("DEL", [key.as_str()])).await;
        if removed.is_ok_and(|count| count.as_i64() == Some(0)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns `maxmemory-policy`, and whether `maxmemory` is set. It uses `INFO`, because managed
/// services disable `CONFIG`.
async fn eviction_policy(server: &RedisConnection) -> Result<(String, bool), Outage> {
    let info = server.run(Cmd::new("INFO", ["memory"])).await?;
    let info = info.as_string().unwrap_or_default();
    let value = |name: &str| {
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    };
    let policy = value("maxmemory_policy")
        .ok_or_else(|| Outage::new(Cause::Other, "INFO does not report it"))?;
    Ok((policy.into(), value("maxmemory") != Some("0")))
}
