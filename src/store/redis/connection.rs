//! One fred connection to one Redis server. It never reconnects, and never resends a command.

use std::sync::{Arc, OnceLock};

use fred::{
    clients::Pipeline,
    error::ErrorKind,
    prelude::{Client, ClientLike, Expiration, FredResult, KeysInterface},
    types::{ClusterHash, CustomCommand, Key, Value},
};
use futures_util::{FutureExt, future::join};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::{
    dns::ResolvedAddress,
    error::{CommandError, connection_outage},
};
use crate::{
    config::Address,
    store::error::{Cause, Outage},
};

pub(super) type CommandResult = Result<Value, CommandError>;

/// A Redis command. The frequent ones have variants of their own, because fred flushes the socket
/// after each custom command.
#[derive(Clone)]
pub enum Cmd {
    Get(Key),
    Pttl(Key),
    Set(Key, Value, Option<Expiration>),
    Del(Key),
    Custom(&'static str, Vec<Value>),
}

impl Cmd {
    pub fn new<const N: usize>(name: &'static str, arguments: [&str; N]) -> Self {
        Self::Custom(name, arguments.map(Value::from).into())
    }

    /// A pipeline only buffers the command, so fred's future is ready at once.
    fn add_to(&self, pipeline: &Pipeline<Client>) -> FredResult<()> {
        let added: Option<FredResult<Value>> = match self.clone() {
            Self::Get(key) => pipeline.get(key).now_or_never(),
            Self::Pttl(key) => pipeline.pttl(key).now_or_never(),
            Self::Set(key, value, expiry) => {
                pipeline.set(key, value, expiry, None, false).now_or_never()
            }
            Self::Del(key) => pipeline.del(key).now_or_never(),
            Self::Custom(name, arguments) => {
                let command = CustomCommand::new_static(name, ClusterHash::Random, false);
                pipeline.custom(command, arguments).now_or_never()
            }
        };
        added.transpose().map(drop)
    }
}

pub struct RedisConnection {
    client: Client,
    pub(super) target: ResolvedAddress,
    /// fred's task, which owns the socket.
    driver: AbortHandle,
    closed: CancellationToken,
    /// fred closes the connection on a `CLUSTERDOWN` reply. It is kept here, so that the commands
    /// that were in flight can report it.
    cluster_down: Arc<OnceLock<Outage>>,
}

impl RedisConnection {
    pub(super) async fn open(client: Client, target: ResolvedAddress) -> Result<Arc<Self>, Outage> {
        let closed = CancellationToken::new();
        // fred broadcasts the result, so this must subscribe before connecting starts.
        let mut connected = Box::pin(client.wait_for_connect());
        let _ = (&mut connected).now_or_never();
        let driver = client.connect();
        let connection = Self {
            client: client.clone(),
            target,
            driver: driver.abort_handle(),
            closed: closed.clone(),
            cluster_down: Arc::default(),
        };
        let cluster_down = connection.cluster_down.clone();
        let address = connection.address().clone();
        tokio::spawn(async move {
            if let Ok(Err(error)) = driver.await
                && *error.kind() == ErrorKind::Cluster
            {
                let _ = cluster_down.set(CommandError::parse(error.details(), &address).into());
            }
            closed.cancel();
        });
        connected.await.map_err(|e| connection.handle_error(&e))?;
        Ok(Arc::new(connection))
    }

    pub(super) fn address(&self) -> &Address {
        &self.target.address
    }

    pub async fn run(&self, command: Cmd) -> CommandResult {
        let mut replies = self.run_pipeline([&command], false).await?;
        replies.pop().unwrap_or(Ok(Value::Null))
    }

    /// Sends the commands together, and returns each one's result. With `asking`, each is preceded
    /// by `ASKING`, which a Cluster node requires for a key whose slot it is still importing.
    pub(super) async fn run_pipeline(
        &self,
        commands: impl IntoIterator<Item = &Cmd>,
        asking: bool,
    ) -> Result<Vec<CommandResult>, CommandError> {
        let [head, tail] = self
            .build_pipelines(commands, asking)
            .map_err(|error| self.handle_error(&error))?;
        let both = join(head.try_all(), tail.try_all());
        let Some((head, tail)) = self.closed.run_until_cancelled(both).await else {
            return Err(CommandError::Disconnected(self.close_reason()));
        };
        let mut results = Vec::with_capacity(head.len() + 1);
        for (index, reply) in head.into_iter().chain(tail).enumerate() {
            let is_reply_to_asking = asking && index % 2 == 0;
            match reply.map_err(|error| self.handle_error(&error)) {
                Err(error @ CommandError::Disconnected(_)) => return Err(error),
                result if !is_reply_to_asking => results.push(result),
                Err(error) => return Err(error),
                Ok(_) => {}
            }
        }
        Ok(results)
    }

    /// fred flushes after each command of a pipeline, unless something is queued behind that
    /// pipeline. So the last command goes in a second one, unless it must stay next to its `ASKING`.
    fn build_pipelines<'a>(
        &self,
        commands: impl IntoIterator<Item = &'a Cmd>,
        asking: bool,
    ) -> FredResult<[Pipeline<Client>; 2]> {
        let (head, tail) = (self.client.pipeline(), self.client.pipeline());
        let mut commands = commands.into_iter().peekable();
        while let Some(command) = commands.next() {
            if asking {
                Cmd::new("ASKING", []).add_to(&head)?;
            }
            let is_tail = commands.peek().is_none() && !asking;
            command.add_to(if is_tail { &tail } else { &head })?;
        }
        Ok([head, tail])
    }

    /// Converts fred's error, and closes the connection unless the error was a reply from Redis.
    fn handle_error(&self, error: &fred::error::Error) -> CommandError {
        let outage = match error.kind() {
            ErrorKind::IO
            | ErrorKind::Tls
            | ErrorKind::Canceled
            | ErrorKind::Timeout
            | ErrorKind::Routing => connection_outage(error.details()).context(self.address()),
            // fred has dropped the command along with its connection.
            ErrorKind::Unknown if error.details() == "channel closed" => self.close_reason(),
            // fred's details are left out, because they quote the bytes that were received.
            ErrorKind::Protocol => {
                let detail = "the reply is not in Redis's protocol; the server may expect TLS";
                Outage::new(Cause::Unreachable, detail).context(self.address())
            }
            _ => return CommandError::parse(error.details(), self.address()),
        };
        self.close();
        CommandError::Disconnected(outage)
    }

    pub(super) fn close(&self) {
        self.driver.abort();
        self.closed.cancel();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Waits until the connection closes, and returns the reason.
    pub(super) async fn closed(&self) -> Outage {
        self.closed.cancelled().await;
        self.close_reason()
    }

    fn close_reason(&self) -> Outage {
        self.cluster_down.get().cloned().unwrap_or_else(|| {
            Outage::new(Cause::Unreachable, "the connection closed").context(self.address())
        })
    }
}

impl Drop for RedisConnection {
    fn drop(&mut self) {
        self.close();
    }
}
