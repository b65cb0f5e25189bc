//! Discovers which primary owns each hash slot of a Redis Cluster, and follows changes.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use fred::types::Value;
use futures_util::future::{join_all, select_ok};
use tokio::time::timeout;

use super::{
    connection::{Cmd, RedisConnection},
    dialer::Dialer,
    dns,
    primaries::{Primaries, SlotMap},
};
use crate::{
    config::Address,
    store::error::{Cause, Outage},
    task::Backoff,
};

/// Cache freshness does not depend on this, because each node's heartbeat detects slot changes.
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);

/// Keeps the slot map in `primaries` up to date. It never returns.
pub(super) async fn watch_slots(primaries: Arc<Primaries>, seeds: Vec<Address>) {
    let context = &primaries.context;
    let mut seeds = Seeds::new(seeds);
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
    loop {
        match discover(&primaries, &mut seeds).await {
            Ok(slots) => primaries.set(slots),
            Err(outage) => primaries.discovery_failed(outage),
        }
        let refreshed = Instant::now();
        backoff.pause().await;
        // This loop waits until there is a reason to refresh the map.
        while all_are_connected(&primaries)
            && refreshed.elapsed() < REFRESH_INTERVAL
            && !seeds.check_dns(&context.dialer).await
        {
            backoff.reset();
            let outdated = timeout(context.heartbeat_interval(), primaries.outdated.notified());
            if outdated.await.is_ok() {
                break;
            }
        }
    }
}

/// The hosts in the URL. If they resolve to new IP addresses, those may belong to another Cluster.
struct Seeds {
    ips: Vec<(Address, BTreeSet<IpAddr>)>,
    next_lookup: Instant,
    /// Set when the IP addresses change, and cleared once a seed has returned a slot map.
    has_changed: bool,
}

impl Seeds {
    fn new(addresses: Vec<Address>) -> Self {
        let unresolved = |address| (address, BTreeSet::new());
        Self {
            ips: addresses.into_iter().map(unresolved).collect(),
            next_lookup: Instant::now(),
            has_changed: true,
        }
    }

    /// Resolves the hosts again if that is due, and returns `has_changed`.
    async fn check_dns(&mut self, dialer: &Dialer) -> bool {
        if Instant::now() < self.next_lookup {
            return self.has_changed;
        }
        let mut lookups = Vec::new();
        for (address, _) in &self.ips {
            lookups.push(dialer.with_timeout(address, dns::resolve(address)));
        }
        let results = join_all(lookups).await;
        for ((address, known), found) in self.ips.iter_mut().zip(results) {
            if let Ok(found) = found.map(BTreeSet::from_iter) {
                if !known.is_empty() && found.is_disjoint(known) {
                    tracing::info!(%address, "a Redis host name resolves to a different address");
                }
                self.has_changed |= found != *known;
                *known = found;
            }
        }
        self.next_lookup = Instant::now() + dns::LOOKUP_INTERVAL;
        self.has_changed
    }

    fn include_a_connected_primary(&self, primaries: &Primaries) -> bool {
        let is_seed = |ip| self.ips.iter().any(|(_, ips)| ips.contains(&ip));
        let mut connections = primaries.connections().into_iter().flatten();
        connections.any(|connection| is_seed(connection.target.ip))
    }

    /// Asks all seeds at once, so that an unresponsive one causes no delay.
    async fn fetch_slots(&self, dialer: &Dialer) -> Result<SlotMap, Outage> {
        let mut attempts = Vec::new();
        for (seed, _) in &self.ips {
            attempts.push(Box::pin(async move {
                let connection = dialer.connect(seed).await?;
                dialer.with_timeout(seed, fetch_slots(&connection)).await
            }));
        }
        select_ok(attempts).await.map(|(slots, _)| slots)
    }
}

fn all_are_connected(primaries: &Primaries) -> bool {
    let connections = primaries.connections();
    !connections.is_empty() && connections.iter().all(Option::is_some)
}

/// Asks the known primaries for the slot map, and then the seeds. If the seeds' IP addresses have
/// changed, the seeds are asked first.
async fn discover(primaries: &Primaries, seeds: &mut Seeds) -> Result<SlotMap, Outage> {
    let dialer = &primaries.context.dialer;
    let mut seed_outage = None;
    if seeds.check_dns(dialer).await {
        let outage = match seeds.fetch_slots(dialer).await {
            Ok(slots) => {
                seeds.has_changed = false;
                primaries.forget_redirects();
                return Ok(slots);
            }
            Err(outage) => outage,
        };
        // A seed that has only restarted at a new address is unreachable or still loading. Any
        // other error means that the URL points at a different deployment, so the old one is dropped.
        let may_be_restarting = matches!(outage.cause, Cause::Unreachable | Cause::Failing);
        if !may_be_restarting && !seeds.include_a_connected_primary(primaries) {
            primaries.clear();
            return Err(outage);
        }
        seed_outage = Some(outage);
    }
    let mut nodes: Vec<_> = primaries.connections().into_iter().flatten().collect();
    fastrand::shuffle(&mut nodes);
    for node in nodes {
        let slots = dialer.with_timeout(node.address(), fetch_slots(&node));
        if let Ok(slots) = slots.await {
            return Ok(slots);
        }
    }
    match seed_outage {
        Some(outage) => Err(outage),
        None => seeds.fetch_slots(dialer).await,
    }
}

async fn fetch_slots(node: &RedisConnection) -> Result<SlotMap, Outage> {
    use Value::{Array, Integer};
    let parse_range = |entry: Value| {
        let [Integer(first), Integer(last), Array(primary), ..] = &entry.into_array()[..] else {
            return None;
        };
        let host = primary.first()?.as_string().unwrap_or_default();
        let port = primary.get(1)?.as_u64()?.try_into().ok()?;
        let slots = u16::try_from(*first).ok()?..=u16::try_from(*last).ok()?;
        Some((slots, Address { host, port }.or_host_of(node.address())))
    };
    let entries = node.run(Cmd::new("CLUSTER", ["SLOTS"])).await?.into_array();
    let slots: SlotMap = entries.into_iter().filter_map(parse_range).collect();
    if slots.is_empty() {
        let detail = "the Cluster has no slots assigned";
        return Err(Outage::new(Cause::ClusterDown, detail).context(node.address()));
    }
    Ok(slots)
}
