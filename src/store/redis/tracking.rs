//! Keeps the near cache's lease on one Redis primary valid, by sending heartbeats.
//!
//! With client-side caching ("tracking"), Redis sends an invalidation for each key that changes.
//! But a dead connection is as silent as one with nothing to report. So heartbeats go over the same
//! connection. Each reply proves that all earlier invalidations have arrived, and extends the lease
//! to `SIDECAR_MAX_STALENESS` after that heartbeat was sent.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::timeout_at;

use super::{
    connection::RedisConnection,
    context::RedisContext,
    dialer::Dialer,
    invalidations::TrackingConnection,
    server_info::{self, ClusterNodeState, Marker},
    writer::NodeWriter,
};
use crate::{
    store::{
        backend::Lease,
        error::{Cause, Outage},
        near::NearCache,
    },
    task::Backoff,
};

/// A connection that lasted this long counts as having worked, which resets the reconnect backoff.
pub(super) const STABLE_AFTER: Duration = Duration::from_secs(1);

/// The lease on a primary's invalidations, or the reason why there is none.
pub(super) type TrackingStatus = Result<Arc<Lease>, Arc<str>>;

/// Tracks the server that `reads` is connected to, reconnecting as needed, and publishes each
/// change of status.
pub(super) async fn maintain(
    reads: &RedisConnection,
    writer: &NodeWriter,
    context: &RedisContext,
    publish: impl Fn(TrackingStatus),
) -> Infallible {
    let Some(cache) = &context.cache else {
        return std::future::pending().await;
    };
    // The longest pause is long, because a server that lacks tracking is retried for ever.
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(30));
    let mut has_warned = false;
    loop {
        let began = Instant::now();
        let mut had_lease = false;
        let on_new_lease = |lease| {
            if has_warned {
                tracing::info!(address = %reads.address(), "Redis tracking is on again");
            }
            has_warned = false;
            had_lease = true;
            publish(Ok(lease));
        };
        let Err(outage) = track(reads, writer, context, cache, on_new_lease).await;
        publish(Err(outage.to_string().into()));
        if had_lease && began.elapsed() > STABLE_AFTER {
            backoff.reset();
        } else if !had_lease && !has_warned {
            has_warned = true;
            tracing::warn!(cause = %outage, "no Redis tracking; cached records last for SIDECAR_MAX_STALENESS");
        }
        backoff.pause().await;
    }
}

/// Runs one tracking connection until it fails.
async fn track(
    reads: &RedisConnection,
    writer: &NodeWriter,
    context: &RedisContext,
    cache: &NearCache,
    mut on_new_lease: impl FnMut(Arc<Lease>),
) -> Result<Infallible, Outage> {
    let dialer = &context.dialer;
    let address = reads.address();
    let failure = |cause, detail| Outage::new(cause, detail).context(address);
    let mut connection =
        TrackingConnection::open(&reads.target, dialer, &context.key_prefix, Some(cache)).await?;
    let mut session: Option<TrackingSession> = None;
    loop {
        let sent = Instant::now();
        let state = dialer.with_timeout(address, connection.heartbeat()).await?;
        // A proxy in front of a Cluster may route each key to its node, yet track only one node.
        if !context.is_cluster && state.as_ref().is_some_and(|node| !node.owns_every_slot()) {
            let detail =
                "it is one of a Cluster's several primaries, and invalidates only its own keys";
            return Err(failure(Cause::WrongLayout, detail));
        }
        if session.is_none() {
            let is_same = is_same_server(&mut connection, state.as_ref(), reads, writer, context);
            if !dialer.with_timeout(address, is_same).await? {
                let detail = "the tracking connection and the connection for reads reached different servers";
                return Err(failure(Cause::WrongLayout, detail));
            }
        }
        // An outdated session is dropped first, so that it clears nothing cached under the new one.
        session.take_if(|session| session.cluster_state != state);
        let is_new = session.is_none();
        let current = session.get_or_insert_with(|| TrackingSession {
            lease: Arc::new(Lease::new()),
            cluster_state: state,
            cache,
        });
        current.lease.extend(sent + cache.max_staleness);
        if is_new {
            on_new_lease(current.lease.clone());
        }
        // Waiting for a reply applies invalidations. No reply is due until the next heartbeat.
        let next_heartbeat = sent + context.heartbeat_interval();
        if let Ok(reply) = timeout_at(next_heartbeat.into(), connection.next_reply()).await {
            reply?;
            let detail = "the server sent a reply although no command was pending";
            return Err(failure(Cause::Other, detail));
        }
    }
}

/// Whether `tracking` has reached the same server as `reads`. Another server would never report the
/// changes to what is read.
async fn is_same_server(
    tracking: &mut TrackingConnection<'_>,
    cluster_state: Option<&ClusterNodeState>,
    reads: &RedisConnection,
    writer: &NodeWriter,
    context: &RedisContext,
) -> Result<bool, Outage> {
    if let Some(tracked) = cluster_state {
        let read = ClusterNodeState::fetch(reads).await?;
        return Ok(read.is_some_and(|read| read.id == tracked.id));
    }
    let tracked_id = tracking.run_id().await;
    let read_id = server_info::run_id(reads).await;
    if tracked_id.is_some() && read_id.is_some() {
        return Ok(tracked_id == read_id);
    }
    let writes = writer.connection().await?;
    let marker = Marker::set(&writes, context).await.map_err(|error| {
        Outage::from(error)
            .context("without +info, tracking must write a key to identify the server")
    })?;
    let on_reads = marker.exists_on(reads).await;
    let on_tracking = tracking.exists(&marker.key).await;
    marker.remove().await;
    Ok(on_reads? && on_tracking?)
}

/// Checks that the server supports tracking, and allows this account to use it.
pub async fn check_tracking(
    server: &RedisConnection,
    dialer: &Dialer,
    key_prefix: &str,
) -> Result<(), Outage> {
    let mut connection = TrackingConnection::open(&server.target, dialer, key_prefix, None).await?;
    let heartbeat = dialer.with_timeout(server.address(), connection.heartbeat());
    heartbeat.await.map(drop)
}

/// A period in which no invalidation can have been missed. It ends when the connection closes or
/// the Cluster node's slots change, and dropping it clears the cache.
struct TrackingSession<'a> {
    lease: Arc<Lease>,
    /// This is `None` outside a Cluster.
    cluster_state: Option<ClusterNodeState>,
    cache: &'a NearCache,
}

impl Drop for TrackingSession<'_> {
    fn drop(&mut self) {
        self.lease.revoke();
        self.cache.invalidate_all();
    }
}
