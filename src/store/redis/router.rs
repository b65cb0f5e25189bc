//! Sends each Redis command to the primary that owns its key, and follows Cluster redirects.

use std::sync::Arc;

use fred::types::Value;

use super::{
    cluster,
    connection::{Cmd, CommandResult},
    context::RedisContext,
    error::CommandError,
    node::Node,
    primaries::Primaries,
    sentinel::{self, SentinelLease},
    writer::KeyedCmd,
};
use crate::{
    config::{Layout, RedisUrl},
    record::Key,
    store::{
        backend::Lease,
        error::{Cause, Outage},
    },
    task::{AbortOnDrop, finish_all},
};

const MAX_REDIRECTS: usize = 5;

pub(super) struct KeyRouter {
    pub primaries: Arc<Primaries>,
    /// This is `None` unless the deployment uses Sentinel.
    pub sentinel_lease: Option<Arc<SentinelLease>>,
    /// The task that keeps `primaries` up to date. A single server needs none.
    _discovery: Option<AbortOnDrop>,
}

/// The replies, and the lease under which they may be cached if the primary is being tracked.
type LeasedReplies = (Vec<Value>, Option<Arc<Lease>>);

#[derive(Clone, Copy)]
enum KeyRequest<'a> {
    Read(&'a [Cmd]),
    Write(&'a KeyedCmd<'a>),
}

impl KeyRouter {
    pub fn start(url: &RedisUrl, context: RedisContext) -> Self {
        let primaries = Arc::new(Primaries::new(context));
        let addresses = url.addresses.clone();
        let mut sentinel_lease = None;
        let discovery = match url.layout.clone() {
            Layout::Single => {
                for address in addresses {
                    primaries.set_single(address);
                }
                None
            }
            Layout::Cluster => {
                let watch = cluster::watch_slots(primaries.clone(), addresses);
                Some(AbortOnDrop::spawn(watch))
            }
            Layout::Sentinel { service, login } => {
                let lease = Arc::new(SentinelLease::new());
                sentinel_lease = Some(lease.clone());
                let watch =
                    sentinel::watch_primary(primaries.clone(), lease, addresses, service, login);
                Some(AbortOnDrop::spawn(watch))
            }
        };
        Self {
            primaries,
            sentinel_lease,
            _discovery: discovery,
        }
    }

    pub async fn wait_for_sentinel_lease(&self) -> Result<(), Outage> {
        match &self.sentinel_lease {
            Some(lease) => lease.wait_until_valid().await,
            None => Ok(()),
        }
    }

    pub async fn read(&self, key: &Key, commands: &[Cmd]) -> Result<LeasedReplies, CommandError> {
        self.run(key, KeyRequest::Read(commands)).await
    }

    pub async fn write_one(&self, write: &KeyedCmd<'_>) -> CommandResult {
        let (mut replies, _) = self.run(write.0, KeyRequest::Write(write)).await?;
        Ok(replies.pop().unwrap_or(Value::Null))
    }

    /// A redirected command was not executed, so even a write is safe to send to the next node.
    async fn run(&self, key: &Key, request: KeyRequest<'_>) -> Result<LeasedReplies, CommandError> {
        self.wait_for_sentinel_lease().await?;
        let mut node = self.primaries.owner_of(key).await?;
        let mut asking = false;
        for _ in 0..MAX_REDIRECTS {
            let session = node.session().await?;
            let replies = match request {
                KeyRequest::Read(commands) => session.reads.run_pipeline(commands, asking).await?,
                KeyRequest::Write(write) => session.writer.write(&[write], asking).await?,
            };
            match replies.into_iter().collect() {
                // A node's lease does not cover a slot that it is still importing.
                Ok(values) => return Ok((values, session.tracking.ok().filter(|_| !asking))),
                Err(CommandError::Redirect { to, ask }) if self.primaries.context.is_cluster => {
                    node = self.primaries.follow_redirect(to);
                    asking = ask;
                }
                Err(error) => return Err(error),
            }
        }
        let detail = "too many redirects: the Cluster's nodes disagree about which one owns a key";
        Err(Outage::new(Cause::ClusterDown, detail).into())
    }

    /// Sends one pipeline to each primary. The replies are in the order of `writes`.
    pub async fn write_all(&self, writes: &[KeyedCmd<'_>]) -> Result<Vec<Value>, CommandError> {
        self.wait_for_sentinel_lease().await?;
        let mut groups: Vec<(Arc<Node>, Vec<usize>)> = Vec::new();
        for (index, (key, _)) in writes.iter().enumerate() {
            // Outside a Cluster, all writes go to one primary, even if it changes during this loop.
            let owner = match groups.first() {
                Some((only, _)) if !self.primaries.context.is_cluster => only.clone(),
                _ => self.primaries.owner_of(key).await?,
            };
            match groups.iter_mut().find(|(it, _)| Arc::ptr_eq(it, &owner)) {
                Some((_, indexes)) => indexes.push(index),
                None => groups.push((owner, vec![index])),
            }
        }
        let sent = groups
            .iter()
            .map(|(node, indexes)| self.write_group(node, indexes, writes));
        let mut replies: Vec<_> = finish_all(sent).await?.into_iter().flatten().collect();
        replies.sort_unstable_by_key(|(index, _)| *index);
        Ok(replies.into_iter().map(|(_, reply)| reply).collect())
    }

    /// Sends the writes at `indexes` to `node`, and returns each reply with its index.
    async fn write_group(
        &self,
        node: &Node,
        indexes: &[usize],
        writes: &[KeyedCmd<'_>],
    ) -> Result<Vec<(usize, Value)>, CommandError> {
        let group: Vec<_> = indexes.iter().map(|&index| &writes[index]).collect();
        let replies = node.session().await?.writer.write(&group, false).await?;
        let mut done = Vec::with_capacity(indexes.len());
        let mut redirected = Vec::new();
        for (&index, reply) in indexes.iter().zip(replies) {
            match reply {
                Err(CommandError::Redirect { .. }) if self.primaries.context.is_cluster => {
                    redirected.push(index)
                }
                reply => done.push((index, reply?)),
            }
        }
        let resent = redirected.into_iter().map(|index| async move {
            Ok::<_, CommandError>((index, self.write_one(&writes[index]).await?))
        });
        done.extend(finish_all(resent).await?);
        Ok(done)
    }
}
