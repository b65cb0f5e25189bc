//! Keeps one Redis primary connected, with a background task that reconnects after any failure.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::watch};

use super::{
    connection::RedisConnection,
    context::RedisContext,
    data_loss::LossMonitor,
    server_info::RoleCheck,
    tracking::{self, STABLE_AFTER, TrackingStatus},
    writer::NodeWriter,
};
use crate::{
    config::Address,
    store::error::{Cause, Outage},
    task::{AbortOnDrop, Backoff},
};

pub(super) struct Node {
    state: watch::Receiver<NodeState>,
    task: AbortOnDrop,
}

/// The connections to a primary. They are all replaced when the one for reads closes.
#[derive(Clone)]
pub(super) struct NodeSession {
    pub reads: Arc<RedisConnection>,
    pub writer: Arc<NodeWriter>,
    pub tracking: TrackingStatus,
}

enum NodeState {
    /// Requests wait for this attempt to connect.
    Connecting,
    Up(NodeSession),
    /// The last attempt failed, so requests fail at once until one succeeds.
    Down(Outage),
}

impl Node {
    pub fn start(address: Address, context: Arc<RedisContext>, runtime: &Handle) -> Self {
        let (sender, state) = watch::channel(NodeState::Connecting);
        let task = AbortOnDrop(runtime.spawn(stay_connected(address, context, sender)));
        Self { state, task }
    }

    /// Disconnects and revokes the cache's lease, even while requests still hold this node.
    pub fn shut_down(&self) {
        self.task.0.abort();
    }

    /// Returns the session, waiting if the node is connecting.
    pub async fn session(&self) -> Result<NodeSession, Outage> {
        let mut state = self.state.clone();
        loop {
            match &*state.borrow_and_update() {
                NodeState::Up(session) if !session.reads.is_closed() => return Ok(session.clone()),
                NodeState::Down(outage) => return Err(outage.clone()),
                NodeState::Up(_) | NodeState::Connecting => {}
            }
            if state.changed().await.is_err() {
                return Err(Outage::new(Cause::Unreachable, "the primary has changed"));
            }
        }
    }

    pub fn current_session(&self) -> Option<NodeSession> {
        match &*self.state.borrow() {
            NodeState::Up(session) => Some(session.clone()),
            NodeState::Connecting | NodeState::Down(_) => None,
        }
    }
}

async fn stay_connected(
    address: Address,
    context: Arc<RedisContext>,
    state: watch::Sender<NodeState>,
) {
    let mut backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(2));
    let mut failures = 0;
    // Outside a Cluster, a new primary must hold the keys of the old one, whatever its address.
    let shard = context.is_cluster.then(|| context.losses.for_shard());
    let losses = shard.as_ref().unwrap_or(&context.losses);
    loop {
        match connect(&address, &context, failures).await {
            Ok((reads, role_check)) => {
                let began = Instant::now();
                let cause = run_session(reads, role_check, &context, losses, &state).await;
                tracing::debug!(%cause, "reconnecting to Redis");
                state.send_replace(NodeState::Connecting);
                if began.elapsed() > STABLE_AFTER {
                    backoff.reset();
                }
            }
            Err(outage) => {
                failures += 1;
                context.health.set_down(&outage);
                state.send_replace(NodeState::Down(outage));
            }
        }
        backoff.pause().await;
    }
}

async fn connect(
    address: &Address,
    context: &RedisContext,
    failures: usize,
) -> Result<(Arc<RedisConnection>, RoleCheck), Outage> {
    let reads = context.dialer.connect_rotating(address, failures).await?;
    let choose = RoleCheck::choose(&reads, context);
    let role_check = context.dialer.with_timeout(address, choose).await?;
    Ok((reads, role_check))
}

/// Publishes a session and checks it with heartbeats. Returns the reason why it ended.
async fn run_session(
    reads: Arc<RedisConnection>,
    role_check: RoleCheck,
    context: &Arc<RedisContext>,
    losses: &LossMonitor,
    state: &watch::Sender<NodeState>,
) -> Outage {
    let _guard = SessionGuard(&reads, context);
    let writer = Arc::new(NodeWriter::new(reads.clone(), context.clone()));
    state.send_replace(NodeState::Up(NodeSession {
        reads: reads.clone(),
        writer: writer.clone(),
        tracking: Err("tracking has not started yet".into()),
    }));
    let heartbeats = async {
        loop {
            tokio::time::sleep(context.heartbeat_interval()).await;
            let check = async { Ok(role_check.confirm_primary(&reads).await?) };
            if let Err(outage) = context.dialer.with_timeout(reads.address(), check).await {
                return outage;
            }
            writer.close_if_idle();
        }
    };
    let tracking = tracking::maintain(&reads, &writer, context, |status| {
        state.send_modify(|state| {
            if let NodeState::Up(session) = state {
                session.tracking = status;
            }
        });
    });
    tokio::select! {
        outage = reads.closed() => outage,
        () = reads.target.changed() => {
            Outage::new(Cause::Unreachable, "the host name resolves to a different address")
        }
        outage = heartbeats => outage,
        never = tracking => match never {},
        never = losses.watch(&reads) => match never {},
    }
}

/// Closes the connection for reads when a session ends. It also clears the cache, because the
/// server may have stopped being the primary before its last replies.
struct SessionGuard<'a>(&'a RedisConnection, &'a RedisContext);

impl Drop for SessionGuard<'_> {
    fn drop(&mut self) {
        self.0.close();
        self.1.clear_cache();
    }
}
