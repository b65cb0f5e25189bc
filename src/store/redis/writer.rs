//! Sends writes to one Redis primary, and waits for `SIDECAR_REPLICA_ACKS` replicas to have them.
//!
//! Writes use a separate connection when possible, so that no read queues behind a `WAIT`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use fred::{types::Value, util::redis_keyslot};
use tokio::sync::Mutex;

use super::{
    connection::{Cmd, CommandResult, RedisConnection},
    context::RedisContext,
    error::CommandError,
    server_info::{ServerMatch, compare_servers},
};
use crate::{
    record::Key,
    store::error::{Cause, Outage},
    task, timeouts,
};

/// The connection has no heartbeat, so it is closed before a NAT or firewall can silently drop it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Behind a load balancer, it can take several connections to reach the server that serves reads.
const MAX_CONNECT_ATTEMPTS: usize = 8;

/// A write command, with the key that it changes.
pub(super) type KeyedCmd<'a> = (&'a Key, Cmd);
/// The outer error fails the whole pipeline. Otherwise there is one result for each write.
type PipelineResult = Result<Vec<CommandResult>, CommandError>;

pub(super) struct NodeWriter {
    /// Writes must reach the same server as this connection does.
    read_connection: Arc<RedisConnection>,
    context: Arc<RedisContext>,
    /// This is opened on demand, and is kept with the time of its last use.
    write_connection: Mutex<Option<(Arc<WriteConnection>, Instant)>>,
}

impl NodeWriter {
    pub fn new(read_connection: Arc<RedisConnection>, context: Arc<RedisContext>) -> Self {
        Self {
            read_connection,
            context,
            write_connection: Mutex::default(),
        }
    }

    /// Fails once the connection for reads closes, because the server may no longer be the primary.
    /// `asking` sends `ASKING` first, to follow a Cluster's `ASK` redirect.
    pub async fn write(&self, writes: &[&KeyedCmd<'_>], asking: bool) -> PipelineResult {
        let write = async {
            let connection = self.get_or_connect().await?;
            task::stop_if_disconnected().await;
            connection.write(writes, asking).await
        };
        let replies = tokio::select! {
            biased;
            outage = self.read_connection.closed() => Err(CommandError::Disconnected(outage)),
            replies = write => replies,
        }?;
        let mut errors = replies.iter().filter_map(|reply| reply.as_ref().err());
        if errors.any(CommandError::is_not_primary) {
            self.read_connection.close();
        }
        Ok(replies)
    }

    pub async fn connection(&self) -> Result<Arc<RedisConnection>, Outage> {
        Ok(self.get_or_connect().await?.connection.clone())
    }

    /// A write that is still in flight keeps the connection open until it finishes.
    pub fn close_if_idle(&self) {
        if let Ok(mut open) = self.write_connection.try_lock() {
            open.take_if(|(_, last_used)| last_used.elapsed() > IDLE_TIMEOUT);
        }
    }

    async fn get_or_connect(&self) -> Result<Arc<WriteConnection>, Outage> {
        let mut open = self.write_connection.lock().await;
        let connection = match open.take() {
            Some((existing, _)) if !existing.connection.is_closed() => existing,
            _ => match self.connect_to_same_server().await? {
                Some(connection) => WriteConnection::new(connection, &self.context),
                // Fall back to the read connection. Reads may then wait, but they see the write.
                None => {
                    return Ok(WriteConnection::new(
                        self.read_connection.clone(),
                        &self.context,
                    ));
                }
            },
        };
        *open = Some((connection.clone(), Instant::now()));
        Ok(connection)
    }

    /// Returns `None` if no new connection can be shown to reach the server that serves reads.
    pub async fn connect_to_same_server(&self) -> Result<Option<Arc<RedisConnection>>, Outage> {
        // These stay open, or a least-connections load balancer would pick the same server again.
        let mut rejected = Vec::new();
        let mut found_other_primary = false;
        for _ in 0..MAX_CONNECT_ATTEMPTS {
            let connection = self
                .context
                .dialer
                .connect_to(&self.read_connection.target)
                .await?;
            // A Cluster needs no check, because a node accepts writes only for its own keys.
            if self.context.is_cluster {
                return Ok(Some(connection));
            }
            match compare_servers(&connection, &self.read_connection, &self.context).await {
                ServerMatch::Same => return Ok(Some(connection)),
                ServerMatch::Unknown => return Ok(None),
                ServerMatch::Replica => {}
                ServerMatch::OtherPrimary => found_other_primary = true,
            }
            rejected.push(connection);
        }
        if !found_other_primary {
            return Ok(None);
        }
        // The address now points at another primary, so reads must reconnect too.
        self.read_connection.close();
        let detail = "new connections reach a different primary from the one that serves reads";
        Err(Outage::new(Cause::Unreachable, detail).context(self.read_connection.address()))
    }
}

/// A connection, with the replication progress of its writes. `WAIT` blocks the connection, so the
/// writes that finish during one `WAIT` are batched into the next.
struct WriteConnection {
    connection: Arc<RedisConnection>,
    context: Arc<RedisContext>,
    /// How many pipelines the primary has applied.
    written: AtomicU64,
    /// How many of those the replicas have acknowledged. It is locked while a `WAIT` is in flight.
    replicated: Mutex<u64>,
    /// A write that times out closes the connection. This makes the other writes in flight
    /// report that timeout instead of a disconnect.
    has_timed_out: AtomicBool,
    /// Any other cancelled write closes it too, and that disconnect is not the server's fault.
    was_cancelled: AtomicBool,
}

impl WriteConnection {
    fn new(connection: Arc<RedisConnection>, context: &Arc<RedisContext>) -> Arc<Self> {
        Arc::new(Self {
            connection,
            context: context.clone(),
            written: AtomicU64::new(0),
            replicated: Mutex::new(0),
            has_timed_out: AtomicBool::new(false),
            was_cancelled: AtomicBool::new(false),
        })
    }

    async fn write(&self, writes: &[&KeyedCmd<'_>], asking: bool) -> PipelineResult {
        let guard = CloseOnDrop(Some(self));
        let result = if self.context.replica_acks == 0 {
            self.send(writes, asking).await
        } else {
            let timeout = timeouts::replica_acks(self.context.dialer.timeout);
            match tokio::time::timeout(timeout, self.send_and_replicate(writes, asking)).await {
                Ok(Err(CommandError::Disconnected(_))) if self.has_timed_out.load(SeqCst) => {
                    Err(self.too_few_replicas())
                }
                Ok(result) => result,
                Err(_) => {
                    self.has_timed_out.store(true, SeqCst);
                    return Err(self.too_few_replicas());
                }
            }
        };
        guard.disarm();
        match result {
            Err(CommandError::Disconnected(_)) if self.was_cancelled.load(SeqCst) => {
                let detail = "the write was interrupted, because another on its connection to the \
                    store ran out of time; send it again";
                Err(Outage::new(Cause::Interrupted, detail).into())
            }
            result => result,
        }
    }

    async fn send(&self, writes: &[&KeyedCmd<'_>], asking: bool) -> PipelineResult {
        let commands: Vec<_> = writes.iter().map(|(_, command)| command).collect();
        self.connection.run_pipeline(commands, asking).await
    }

    async fn send_and_replicate(&self, writes: &[&KeyedCmd<'_>], asking: bool) -> PipelineResult {
        let replies = self.send(writes, asking).await?;
        if replies.iter().all(Result::is_err) {
            return Ok(replies);
        }
        // WAIT covers only this connection's changes, and a DEL that found nothing made none. Yet a
        // replica may still have the record, if an earlier delete was not acknowledged. So a marker
        // key is written, which gives WAIT something to wait for.
        let deleted_nothing = |reply: &CommandResult| matches!(reply, Ok(Value::Integer(0)));
        if let Some(index) = replies.iter().position(deleted_nothing) {
            let key = self.marker_in_slot_of(writes[index].0);
            let set = Cmd::new("SET", [&key, "", "PX", "1000"]);
            match self.connection.run_pipeline([&set], asking).await?.pop() {
                Some(Ok(_)) => {}
                Some(Err(CommandError::Redirect { .. })) | None => {
                    return Err(self.too_few_replicas());
                }
                Some(Err(error)) => return Err(error),
            }
        }
        let sequence = self.written.fetch_add(1, SeqCst) + 1;
        let mut replicated = self.replicated.lock().await;
        if *replicated < sequence {
            let covered = self.written.load(SeqCst);
            self.wait_for_replicas().await?;
            *replicated = covered;
        }
        Ok(replies)
    }

    async fn wait_for_replicas(&self) -> Result<(), CommandError> {
        let wanted = self.context.replica_acks;
        let millis = self.context.dialer.timeout.as_millis().to_string();
        let wait = Cmd::new("WAIT", [&wanted.to_string(), &millis]);
        match self.connection.run(wait).await {
            Ok(Value::Integer(acks)) if acks >= wanted.into() => Ok(()),
            Ok(_) => Err(self.too_few_replicas()),
            Err(CommandError::Failed(outage)) => Err(CommandError::Failed(match outage.cause {
                Cause::Permission => Outage::new(Cause::MissingPermission("+wait"), outage),
                Cause::Other => Outage::new(Cause::Unreplicated, outage.context("WAIT")),
                _ => outage,
            })),
            Err(error) => Err(error),
        }
    }

    /// Finds an internal key in the same hash slot as `key`, so that the same Cluster node owns it.
    fn marker_in_slot_of(&self, key: &Key) -> String {
        let slot = redis_keyslot(key.as_str().as_bytes());
        let tagged = |tag: &str| self.context.internal_key(format_args!("ack:{{{tag}}}"));
        // The key itself works as the hash tag, unless it contains braces. Then numbers are tried.
        let numbered = (0..1 << 20).map(|number: u32| tagged(&number.to_string()));
        let mut markers = std::iter::once(tagged(key.as_str())).chain(numbered);
        let found = markers.find(|marker| redis_keyslot(marker.as_bytes()) == slot);
        found.unwrap_or_else(|| tagged(""))
    }

    fn too_few_replicas(&self) -> CommandError {
        let wanted = self.context.replica_acks;
        let detail = format_args!(
            "fewer replicas than SIDECAR_REPLICA_ACKS ({wanted}) acknowledged the write in time"
        );
        let outage = Outage::new(Cause::Unreplicated, detail);
        outage.context(self.connection.address()).into()
    }
}

/// Closes the connection if a write is cancelled. That is the only way to stop fred from sending a
/// command that it has queued.
struct CloseOnDrop<'a>(Option<&'a WriteConnection>);

impl CloseOnDrop<'_> {
    fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(writes) = self.0 {
            writes.was_cancelled.store(true, SeqCst);
            writes.connection.close();
        }
    }
}
