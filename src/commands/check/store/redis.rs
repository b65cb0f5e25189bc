//! Each Redis primary: that it is the only one at its address, evicts nothing, and announces changes.

use std::sync::Arc;

use super::advice::advice;
use crate::{
    commands::check::report::Report,
    config::{self, Address, Layout, RedisUrl},
    ops::Metrics,
    outbound::Outbound,
    store::{
        Cause, Outage,
        redis::{self, Command, Dialer, Link, Redis},
    },
};

pub async fn check(
    url: &RedisUrl,
    config: &config::Store,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    let dialer = Dialer::new(url, config, outbound);
    let health = Metrics::default().dependency("store", &config.url);
    for address in Redis::find_primaries(url, config, outbound, health).await? {
        let link = match connect(&address, &dialer, url, config).await {
            Ok(link) => link,
            Err(outage) => {
                report.fault("store", &outage, advice(&outage, config));
                continue;
            }
        };
        let divided = leads_to_several(&link, &address, &dialer, config);
        if url.layout == Layout::Single
            && dialer
                .with_timeout(&address, divided)
                .await
                .unwrap_or(false)
        {
            report.fault(
                "store",
                format_args!("{address} leads to several primaries, so pods would not share their records"),
                "Point SIDECAR_STORE_URL at one primary, or use redis-sentinel:// or redis-cluster://.",
            );
        }
        match dialer.with_timeout(&address, eviction(&link)).await {
            Ok((policy, _)) if policy == "noeviction" => {
                report.ok("eviction", format_args!("{address} evicts nothing"))
            }
            Ok((policy, is_limited)) => {
                let finding = format_args!(
                    "{address} has maxmemory-policy {policy}, so a full server drops records early"
                );
                let advice = "Set maxmemory-policy to noeviction.";
                match is_limited {
                    true => report.fault("eviction", finding, advice),
                    false => report.warn(
                        "eviction",
                        format_args!("{finding}; it has no maxmemory yet"),
                        advice,
                    ),
                }
            }
            Err(outage) => report.warn(
                "eviction",
                format_args!("cannot read the policy: {outage}"),
                "Make sure that maxmemory-policy is noeviction, or grant +info to have it checked.",
            ),
        }
        match redis::try_tracking(&link, &dialer, config.prefix.as_str()).await {
            Ok(()) => report.ok("tracking", format_args!("{address} announces changes")),
            Err(outage) => report.warn(
                "tracking",
                outage,
                "Records stay fresh, but each pod reads them again after SIDECAR_MAX_STALENESS. For tracking, use \
                 Redis 6 or later with no proxy, and grant +client|tracking (on a Cluster, +cluster|nodes too; before 6.2.2, +hello).",
            ),
        }
    }
    Ok(())
}

/// The round trip tried one key, so it reached only one node of a Cluster. One address may also
/// serve a whole Cluster, so what counts is whether other keys are sent elsewhere.
async fn connect(
    address: &Address,
    dialer: &Dialer,
    url: &RedisUrl,
    config: &config::Store,
) -> Result<Arc<Link>, Outage> {
    const KEYS_TRIED: usize = 32;
    let link = dialer.connect(address).await?;
    for number in (0..KEYS_TRIED).filter(|_| url.layout != Layout::Cluster) {
        let key = format!("{}:{number}", config.prefix.probe_key().as_str());
        let read = link.run_one(Command::new("PTTL", [key.as_str()]));
        dialer.with_timeout(address, read).await?;
    }
    Ok(link)
}

/// Whether a new connection reaches a primary that lacks what `link` wrote. A replica refuses the DEL.
async fn leads_to_several(
    link: &Link,
    address: &Address,
    dialer: &Dialer,
    config: &config::Store,
) -> Result<bool, Outage> {
    const CONNECTIONS_TRIED: usize = 4;
    let key = format!(
        "{}:{:x}",
        config.prefix.probe_key().as_str(),
        fastrand::u64(..)
    );
    for _ in 0..CONNECTIONS_TRIED {
        link.run_one(Command::new("SET", [&key, "", "EX", "60"]))
            .await?;
        let other = dialer.connect(address).await?;
        let removed = other.run_one(Command::new("DEL", [key.as_str()])).await;
        if removed.is_ok_and(|count| count.as_i64() == Some(0)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The policy, and whether there is a limit for it to act at. Managed services hide `CONFIG`, not `INFO`.
async fn eviction(link: &Link) -> Result<(String, bool), Outage> {
    let info = link.run_one(Command::new("INFO", ["memory"])).await?;
    let info = info.as_string().unwrap_or_default();
    let value = |name: &str| {
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    };
    let policy = value("maxmemory_policy")
        .ok_or_else(|| Outage::new(Cause::Refused, "INFO does not give it"))?;
    Ok((policy.into(), value("maxmemory") != Some("0")))
}
