//! Follows a Cluster's slot map.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use fred::types::Value;
use futures_util::future::{join_all, select_ok};

use super::{
    command::Command,
    dialer::Dialer,
    dns,
    link::Link,
    primaries::{Primaries, Slots},
};
use crate::{
    config::Address,
    store::error::{Cause, Outage},
    task::Backoff,
};

/// Freshness does not rest on this: each node's own heartbeat shows when its slots change.
const REFRESH_EVERY: Duration = Duration::from_secs(30);

pub(super) async fn follow(primaries: Arc<Primaries>, seeds: Vec<Address>) {
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
    let (dialer, mut seeds) = (&primaries.context.dialer, Seeds::new(seeds));
    loop {
        match discover(&primaries, &mut seeds).await {
            Ok(slots) => primaries.set(slots),
            Err(outage) => primaries.discovery_failed(outage),
        }
        let refreshed = Instant::now();
        backoff.pause().await;
        while all_are_up(&primaries)
            && refreshed.elapsed() < REFRESH_EVERY
            && !seeds.have_moved(dialer).await
        {
            backoff.reset();
            if tokio::time::timeout(primaries.context.beat(), primaries.outdated.notified())
                .await
                .is_ok()
            {
                break;
            }
        }
    }
}

/// The URL's hosts. If their names come to lead elsewhere, that may be another Cluster.
struct Seeds {
    ips: Vec<(Address, BTreeSet<IpAddr>)>,
    next_lookup: Instant,
    /// Until one of them has answered from where it is now.
    moved: bool,
}

impl Seeds {
    fn new(addresses: Vec<Address>) -> Self {
        Self {
            ips: addresses
                .into_iter()
                .map(|address| (address, BTreeSet::new()))
                .collect(),
            next_lookup: Instant::now(),
            moved: true,
        }
    }

    async fn have_moved(&mut self, dialer: &Dialer) -> bool {
        if Instant::now() >= self.next_lookup {
            let look_up = |(address, _): &(Address, _)| {
                let address = address.clone();
                async move { dialer.with_timeout(&address, dns::resolve(&address)).await }
            };
            let lookups: Vec<_> = self.ips.iter().map(look_up).collect();
            for ((address, known), found) in self.ips.iter_mut().zip(join_all(lookups).await) {
                if let Ok(found) = found.map(BTreeSet::from_iter) {
                    if !known.is_empty() && found.is_disjoint(known) {
                        tracing::info!(%address, "a Redis name now leads elsewhere");
                    }
                    self.moved |= found != *known;
                    *known = found;
                }
            }
            self.next_lookup = Instant::now() + dns::LOOK_UP_EVERY;
        }
        self.moved
    }

    fn lead_to(&self, primaries: &Primaries) -> bool {
        let mut links = primaries.links().into_iter().flatten();
        links.any(|link| {
            self.ips
                .iter()
                .any(|(_, ips)| ips.contains(&link.target.ip))
        })
    }

    /// All at once, so that a seed that has gone silent delays nothing.
    async fn ask(&self, dialer: &Dialer) -> Result<Slots, Outage> {
        let mut attempts = Vec::new();
        for (seed, _) in &self.ips {
            attempts.push(Box::pin(async move {
                let link = dialer.connect(seed).await?;
                dialer.with_timeout(seed, ask(&link)).await
            }));
        }
        select_ok(attempts).await.map(|(slots, _)| slots)
    }
}

fn all_are_up(primaries: &Primaries) -> bool {
    let links = primaries.links();
    !links.is_empty() && links.iter().all(Option::is_some)
}

/// Asks a known primary, and failing all of those, the seeds. Seeds that have moved come first.
async fn discover(primaries: &Primaries, seeds: &mut Seeds) -> Result<Slots, Outage> {
    let dialer = &primaries.context.dialer;
    let mut seeds_failed = None;
    if seeds.have_moved(dialer).await {
        match seeds.ask(dialer).await {
            Ok(slots) => {
                seeds.moved = false;
                primaries.forget_redirects();
                return Ok(slots);
            }
            // A seed that has only restarted elsewhere is silent or loading, and refuses no one.
            Err(outage)
                if !matches!(outage.cause, Cause::Unreachable | Cause::Failing)
                    && !seeds.lead_to(primaries) =>
            {
                primaries.leave();
                return Err(outage);
            }
            Err(outage) => seeds_failed = Some(outage),
        }
    }
    let mut links: Vec<_> = primaries.links().into_iter().flatten().collect();
    fastrand::shuffle(&mut links);
    for link in links {
        if let Ok(slots) = dialer.with_timeout(link.address(), ask(&link)).await {
            return Ok(slots);
        }
    }
    match seeds_failed {
        Some(outage) => Err(outage),
        None => seeds.ask(dialer).await,
    }
}

async fn ask(link: &Link) -> Result<Slots, Outage> {
    let range = |entry: Value| match &entry.into_array()[..] {
        [
            Value::Integer(first),
            Value::Integer(last),
            Value::Array(primary),
            ..,
        ] => {
            let host = primary.first()?.as_string().unwrap_or_default();
            let port = primary.get(1)?.as_u64()?.try_into().ok()?;
            let slots = u16::try_from(*first).ok()?..=u16::try_from(*last).ok()?;
            Some((slots, Address { host, port }.or_host_of(link.address())))
        }
        _ => None,
    };
    let reply = link.run_one(Command::new("CLUSTER", ["SLOTS"])).await?;
    let slots: Slots = reply.into_array().into_iter().filter_map(range).collect();
    if slots.is_empty() {
        return Err(
            Outage::new(Cause::ClusterDown, "the Cluster has no slots assigned").at(link.address()),
        );
    }
    Ok(slots)
}
