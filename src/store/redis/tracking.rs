//! The lease that a primary's announcements uphold.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    announcements::Announcements,
    command::Command,
    context::Context,
    dialer::Dialer,
    link::Link,
    standing::Standing,
    witness::{self, Mark},
    writer::Writer,
};
use crate::{
    store::{
        error::{Cause, Outage},
        lease::Lease,
        near::NearCache,
    },
    task::Backoff,
};

/// A connection that lasted this long was not lost to a fault that is still there.
pub(super) const SETTLED: Duration = Duration::from_secs(1);

/// Calls `publish` with each new lease, or with the reason that there is none.
pub(super) async fn keep_up(
    reads: &Link,
    writer: &Writer,
    context: &Context,
    publish: impl Fn(Result<Arc<Lease>, Arc<str>>),
) -> Infallible {
    let Some(cache) = &context.cache else {
        return std::future::pending().await;
    };
    // Slow in the end, since a server that lacks tracking is asked for ever.
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(30));
    let mut announced = false;
    loop {
        let (began, mut leased) = (Instant::now(), false);
        let Err(outage) = track(reads, writer, context, cache, |lease| {
            if std::mem::take(&mut announced) {
                tracing::info!(address = %reads.address(), "Redis tracking is on again");
            }
            leased = true;
            publish(Ok(lease));
        })
        .await;
        publish(Err(outage.to_string().into()));
        if leased && began.elapsed() > SETTLED {
            backoff.reset();
        } else if !leased && !std::mem::replace(&mut announced, true) {
            tracing::warn!(cause = %outage, "no Redis tracking; cached records last for SIDECAR_MAX_STALENESS");
        }
        backoff.pause().await;
    }
}

async fn track(
    reads: &Link,
    writer: &Writer,
    context: &Context,
    cache: &NearCache,
    mut publish: impl FnMut(Arc<Lease>),
) -> Result<Infallible, Outage> {
    let (dialer, address) = (&context.dialer, reads.address());
    let mut connection =
        Announcements::open(&reads.target, dialer, &context.key_prefix, Some(cache)).await?;
    let mut tenure: Option<Tenure> = None;
    loop {
        let sent = Instant::now();
        let standing = dialer.with_timeout(address, connection.heartbeat()).await?;
        // A proxy at one address may send each key to its own node, and track on only one.
        if !context.is_cluster && standing.as_ref().is_some_and(|own| !own.holds_every_key()) {
            let detail =
                "it is one of a Cluster's several primaries, and announces only its own keys";
            return Err(Outage::new(Cause::WrongLayout, detail).at(address));
        }
        if tenure.is_none() {
            let is_read =
                is_the_one_read(&mut connection, standing.as_ref(), reads, writer, context);
            if !dialer.with_timeout(address, is_read).await? {
                let detail =
                    "the address leads to several servers, and this is not the one that is read";
                return Err(Outage::new(Cause::WrongLayout, detail).at(address));
            }
        }
        // The old tenure ends first, so that its flush takes nothing read under the new one.
        let continued = tenure.take().filter(|tenure| tenure.standing == standing);
        let is_new = continued.is_none();
        let tenure = tenure.insert(continued.unwrap_or_else(|| Tenure {
            lease: Arc::new(Lease::new()),
            standing,
            cache,
        }));
        tenure.lease.renew(sent + cache.bound);
        if is_new {
            publish(tenure.lease.clone());
        }
        if let Ok(unasked) =
            tokio::time::timeout_at((sent + context.beat()).into(), connection.reply()).await
        {
            unasked?;
            return Err(Outage::new(Cause::Refused, "it sent a reply to no command").at(address));
        }
    }
}

/// Another server's silence says nothing of the one that is read.
async fn is_the_one_read(
    connection: &mut Announcements<'_>,
    standing: Option<&Standing>,
    reads: &Link,
    writer: &Writer,
    context: &Context,
) -> Result<bool, Outage> {
    if let Some(standing) = standing {
        let nodes = reads.run_one(Command::new("CLUSTER", ["NODES"])).await?;
        let read = nodes.as_string().and_then(|nodes| Standing::of(&nodes));
        return Ok(read.is_some_and(|read| read.id == standing.id));
    }
    if let Some((own, read)) = connection.run_id().await.zip(witness::run_id(reads).await) {
        return Ok(own == read);
    }
    let unproven = |refusal| Outage::from(refusal).at("without +info, tracking needs one write");
    let writes = writer.link().await?;
    let mark = Mark::set(&writes, context).await.map_err(unproven)?;
    let seen = (
        mark.is_seen_on(reads).await,
        connection.holds(&mark.key).await,
    );
    mark.remove().await;
    Ok(seen.0? && seen.1?)
}

/// Says whether a link's server would track for us, or else why not.
pub async fn try_tracking(link: &Link, dialer: &Dialer, key_prefix: &str) -> Result<(), Outage> {
    let mut connection = Announcements::open(&link.target, dialer, key_prefix, None).await?;
    let heartbeat = dialer.with_timeout(link.address(), connection.heartbeat());
    heartbeat.await.map(drop)
}

/// A lease, for as long as one connection and one standing last. Its end may have lost an
/// invalidation, so it empties the cache.
struct Tenure<'a> {
    lease: Arc<Lease>,
    /// Only in a Cluster.
    standing: Option<Standing>,
    cache: &'a NearCache,
}

impl Drop for Tenure<'_> {
    fn drop(&mut self) {
        self.lease.revoke();
        self.cache.invalidate_all();
    }
}
