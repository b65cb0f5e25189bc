//! Follows a Cluster's slot map, and reads what a node says of its own standing.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fred::types::Value;

use super::{
    Command, Link,
    primaries::{Primaries, Slots},
};
use crate::{
    config::Address,
    store::{Cause, Outage},
    task::Backoff,
};

/// Freshness does not rest on this: each node's own heartbeat shows when its slots change.
const REFRESH_EVERY: Duration = Duration::from_secs(30);

pub(super) async fn follow(primaries: Arc<Primaries>, seeds: Vec<Address>) {
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
    loop {
        match discover(&primaries, &seeds).await {
            Ok(slots) => primaries.set(slots),
            Err(outage) => primaries.discovery_failed(outage),
        }
        let refreshed = Instant::now();
        backoff.pause().await;
        while all_are_up(&primaries) && refreshed.elapsed() < REFRESH_EVERY {
            backoff.reset();
            if tokio::time::timeout(primaries.context.beat, primaries.outdated.notified())
                .await
                .is_ok()
            {
                break;
            }
        }
    }
}

fn all_are_up(primaries: &Primaries) -> bool {
    let links = primaries.links();
    !links.is_empty() && links.iter().all(Option::is_some)
}

/// Asks a known primary, and failing all of those, the seeds.
async fn discover(primaries: &Primaries, seeds: &[Address]) -> Result<Slots, Outage> {
    let dialer = &primaries.context.dialer;
    let mut links: Vec<_> = primaries.links().into_iter().flatten().collect();
    fastrand::shuffle(&mut links);
    for link in links {
        if let Ok(slots) = dialer.within_timeout(&link.address, ask(&link)).await {
            return Ok(slots);
        }
    }
    // All at once, so that a seed that has gone silent delays nothing.
    let attempts = seeds.iter().map(|seed| {
        Box::pin(dialer.within_timeout(seed, async { ask(&*dialer.connect(seed).await?).await }))
    });
    futures_util::future::select_ok(attempts)
        .await
        .map(|(slots, _)| slots)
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
            Some((slots, Address { host, port }.or_host_of(&link.address)))
        }
        _ => None,
    };
    let reply = link.run_one(Command::new("CLUSTER", ["SLOTS"])).await?;
    let slots: Slots = reply.into_array().into_iter().filter_map(range).collect();
    if slots.is_empty() {
        return Err(
            Outage::new(Cause::Refused, "the Cluster has no slots assigned").at(&link.address),
        );
    }
    Ok(slots)
}

/// From `CLUSTER NODES`: a node's epoch, slots and migrations. Once that changes, a key that was
/// absent on it may have been written on another node. `None` if it has lost the majority of
/// primaries, which may then replace it without its knowing.
pub(super) fn standing(nodes: &str) -> Option<String> {
    let (mut own, mut reachable, mut primaries) = (None, 0, 0);
    for line in nodes.lines() {
        let fields: Vec<_> = line.split(' ').collect();
        let [_, _, flags, _, _, _, epoch, _, slots @ ..] = &fields[..] else {
            continue;
        };
        let has = |flag: &str| flags.split(',').any(|name| name.starts_with(flag));
        if has("myself") {
            own = Some(format!("{epoch} {}", slots.join(" ")));
        }
        if has("master") && !slots.is_empty() {
            primaries += 1;
            reachable += usize::from(!has("fail"));
        }
    }
    own.filter(|_| reachable * 2 > primaries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(own_slots: &str, other_flags: &str) -> String {
        format!(
            "a h:1@2 myself,master - 0 17 1 connected {own_slots}\n\
             b h:3@4 {other_flags} - 0 18 2 connected 10-19\n\
             c h:5@6 {other_flags} - 0 19 3 connected 20-16383\n"
        )
    }

    #[test]
    fn a_migration_changes_a_nodes_standing() {
        assert_eq!(standing(&nodes("0-9", "master")).unwrap(), "1 0-9");
        assert_eq!(
            standing(&nodes("0-9 [7->-b]", "master")).unwrap(),
            "1 0-9 [7->-b]"
        );
    }

    #[test]
    fn a_node_in_the_minority_has_no_standing() {
        assert_eq!(standing(&nodes("0-9", "master,fail?")), None);
    }
}
