//! One fred connection to one server. It never reconnects, queues or resends.

use std::sync::{Arc, OnceLock};

use fred::{
    clients::Pipeline,
    error::ErrorKind,
    prelude::{Client, ClientLike, FredResult},
    types::Value,
};
use futures_util::{FutureExt, future::join};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::{command::Command, dns::Target, failure, refusal::Refusal};
use crate::{
    config::Address,
    store::error::{Cause, Outage},
};

pub(super) type Reply = Result<Value, Refusal>;

pub struct Link {
    client: Client,
    pub(super) target: Target,
    driver: AbortHandle,
    closed: CancellationToken,
    /// fred closes the connection on this reply, under every other command.
    cluster_down: Arc<OnceLock<Outage>>,
}

impl Link {
    pub(super) async fn open(client: Client, target: Target) -> Result<Arc<Self>, Outage> {
        let closed = CancellationToken::new();
        // The result is broadcast, so listening must start before connecting does.
        let mut connected = Box::pin(client.wait_for_connect());
        let _ = (&mut connected).now_or_never();
        let driver = client.connect();
        let link = Self {
            client: client.clone(),
            target,
            driver: driver.abort_handle(),
            closed: closed.clone(),
            cluster_down: Arc::default(),
        };
        let (cluster_down, address) = (link.cluster_down.clone(), link.address().clone());
        tokio::spawn(async move {
            if let Ok(Err(error)) = driver.await
                && *error.kind() == ErrorKind::Cluster
            {
                let _ = cluster_down.set(Refusal::parse(error.details(), &address).into());
            }
            closed.cancel();
        });
        connected.await.map_err(|error| link.refusal(&error))?;
        Ok(Arc::new(link))
    }

    pub(super) fn address(&self) -> &Address {
        &self.target.address
    }

    /// Sends the commands together. The first error is the result of all.
    pub(super) async fn run(&self, commands: &[Command]) -> Result<Vec<Value>, Refusal> {
        self.run_each(commands, false).await?.into_iter().collect()
    }

    /// Each command's own reply. `asking` is for keys whose slot is on its way to this node.
    pub(super) async fn run_each(
        &self,
        commands: impl IntoIterator<Item = &Command>,
        asking: bool,
    ) -> Result<Vec<Reply>, Refusal> {
        let [most, last] = self
            .pipelines(commands, asking)
            .map_err(|error| self.refusal(&error))?;
        let both = join(most.try_all(), last.try_all());
        let replies = self.closed.run_until_cancelled(both).await;
        let (replies, last) = replies.ok_or_else(|| Refusal::Lost(self.lost()))?;
        let step = 1 + usize::from(asking);
        let mut own = Vec::with_capacity(replies.len() + 1);
        for (index, reply) in replies.into_iter().chain(last).enumerate() {
            match reply.map_err(|error| self.refusal(&error)) {
                Err(lost @ Refusal::Lost(_)) => return Err(lost),
                reply if (index + 1) % step == 0 => own.push(reply),
                Err(refusal) => return Err(refusal),
                Ok(_) => {}
            }
        }
        Ok(own)
    }

    /// fred sends a pipeline's commands one by one, unless something is queued behind it. So the
    /// last command gets a pipeline of its own, though never away from its `ASKING`.
    fn pipelines<'a>(
        &self,
        commands: impl IntoIterator<Item = &'a Command>,
        asking: bool,
    ) -> FredResult<[Pipeline<Client>; 2]> {
        let (most, last) = (self.client.pipeline(), self.client.pipeline());
        let mut commands = commands.into_iter().peekable();
        while let Some(command) = commands.next() {
            if asking {
                Command::new("ASKING", []).join(&most)?;
            }
            let is_apart = commands.peek().is_none() && !asking;
            command.join(if is_apart { &last } else { &most })?;
        }
        Ok([most, last])
    }

    pub async fn run_one(&self, command: Command) -> Result<Value, Refusal> {
        Ok(self.run(&[command]).await?.pop().unwrap_or(Value::Null))
    }

    fn refusal(&self, error: &fred::error::Error) -> Refusal {
        match error.kind() {
            ErrorKind::IO
            | ErrorKind::Tls
            | ErrorKind::Canceled
            | ErrorKind::Timeout
            | ErrorKind::Routing => {
                self.close();
                Refusal::Lost(failure::outage(error.details()).at(self.address()))
            }
            // fred has dropped the command with its connection.
            ErrorKind::Unknown if error.details() == "channel closed" => {
                self.close();
                Refusal::Lost(self.lost())
            }
            // The details would quote what was received.
            ErrorKind::Protocol => {
                self.close();
                let detail = "the answer was not Redis's; the server may expect TLS";
                Refusal::Lost(Outage::new(Cause::Unreachable, detail).at(self.address()))
            }
            _ => Refusal::parse(error.details(), self.address()),
        }
    }

    pub(super) fn close(&self) {
        self.driver.abort();
        self.closed.cancel();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub(super) async fn closed(&self) -> Outage {
        self.closed.cancelled().await;
        self.lost()
    }

    fn lost(&self) -> Outage {
        let closed = || Outage::new(Cause::Unreachable, "the connection closed").at(self.address());
        self.cluster_down.get().cloned().unwrap_or_else(closed)
    }

    /// Closing is the only way to take back a command that has not been sent yet.
    pub(super) fn close_unless_defused(&self) -> CloseOnDrop<'_> {
        CloseOnDrop(Some(self))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

pub(super) struct CloseOnDrop<'a>(Option<&'a Link>);

impl CloseOnDrop<'_> {
    pub fn defuse(mut self) {
        self.0 = None;
    }
}

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(link) = self.0 {
            link.close();
        }
    }
}

/// The value after `name` in a reply that lists names and values in turn.
pub(super) fn field(reply: &Value, name: &str) -> Option<String> {
    let Value::Array(items) = reply else {
        return None;
    };
    let pair = items
        .chunks_exact(2)
        .find(|pair| pair[0].as_bytes() == Some(name.as_bytes()))?;
    pair[1].as_string()
}
