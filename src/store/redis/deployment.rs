//! Sends each command to the primary that holds its key, in any of the three layouts.

use std::{sync::Arc, time::Instant};

use fred::types::Value;

use super::{
    cluster, command::Command, context::Context, mandate::Mandate, node::Node,
    primaries::Primaries, refusal::Refusal, replicas::Keyed, sentinel,
};
use crate::{
    config::{Layout, RedisUrl},
    record::Key,
    store::{
        error::{Cause, Outage},
        lease::Lease,
    },
    task::{AbortOnDrop, finish_all},
};

const MAX_REDIRECTS: usize = 5;

pub(super) struct Deployment {
    pub primaries: Arc<Primaries>,
    /// Only with Sentinel.
    pub mandate: Option<Arc<Mandate>>,
    _discovery: Option<AbortOnDrop>,
}

/// With the lease that covers them.
type Replies = (Vec<Value>, Option<Arc<Lease>>);

#[derive(Clone, Copy)]
enum Errand<'a> {
    Read(&'a [Command]),
    Write(&'a Keyed<'a>),
}

impl Deployment {
    pub fn follow(url: &RedisUrl, context: Context) -> Self {
        let (primaries, addresses) = (Arc::new(Primaries::new(context)), url.addresses.clone());
        let (discovery, mandate) = match url.layout.clone() {
            Layout::Single => {
                addresses.into_iter().for_each(|it| primaries.set_only(it));
                (None, None)
            }
            Layout::Cluster => {
                let follow = cluster::follow(primaries.clone(), addresses);
                (Some(AbortOnDrop::spawn(follow)), None)
            }
            Layout::Sentinel { service, login } => {
                let mandate = Arc::new(Mandate::new());
                let follow = sentinel::follow(
                    primaries.clone(),
                    mandate.clone(),
                    addresses,
                    service,
                    login,
                );
                (Some(AbortOnDrop::spawn(follow)), Some(mandate))
            }
        };
        Self {
            primaries,
            mandate,
            _discovery: discovery,
        }
    }

    pub fn is_current(&self, now: Instant) -> bool {
        self.mandate.as_ref().is_none_or(|it| it.holds(now))
    }

    pub async fn confirm_mandate(&self) -> Result<(), Outage> {
        match &self.mandate {
            Some(mandate) => mandate.confirm().await,
            None => Ok(()),
        }
    }

    pub async fn read(&self, key: &Key, commands: &[Command]) -> Result<Replies, Refusal> {
        self.run(key, Errand::Read(commands)).await
    }

    pub async fn write_one(&self, write: &Keyed<'_>) -> Result<Value, Refusal> {
        let (mut replies, _) = self.run(write.0, Errand::Write(write)).await?;
        Ok(replies.pop().unwrap_or(Value::Null))
    }

    /// Runs the commands on the key's primary. One that was redirected did not run, so sending
    /// it on is no second attempt.
    async fn run(&self, key: &Key, errand: Errand<'_>) -> Result<Replies, Refusal> {
        self.confirm_mandate().await?;
        let mut node = self.primaries.owner_of(key).await?;
        let mut asking = false;
        for _ in 0..MAX_REDIRECTS {
            let session = node.session().await?;
            let replies = match errand {
                Errand::Read(commands) => session.reads.run_each(commands, asking).await?,
                Errand::Write(write) => session.writer.write(&[write], asking).await?,
            };
            match replies.into_iter().collect() {
                // A node's lease covers only the slots that it owns.
                Ok(values) => return Ok((values, session.lease.ok().filter(|_| !asking))),
                Err(Refusal::Redirect { to, ask }) if self.primaries.context.is_cluster => {
                    (node, asking) = (self.primaries.redirected(to), ask);
                }
                Err(refusal) => return Err(refusal),
            }
        }
        Err(Outage::new(
            Cause::ClusterDown,
            "the Cluster's nodes disagree about who owns a key",
        )
        .into())
    }

    /// Each primary gets its share in one pipeline. The replies are in the order of the writes.
    pub async fn write_all(&self, writes: &[Keyed<'_>]) -> Result<Vec<Value>, Refusal> {
        self.confirm_mandate().await?;
        let mut shares: Vec<(Arc<Node>, Vec<usize>)> = Vec::new();
        for (index, (key, _)) in writes.iter().enumerate() {
            match shares.first_mut() {
                Some((_, all)) if !self.primaries.context.is_cluster => all.push(index),
                _ => {
                    let owner = self.primaries.owner_of(key).await?;
                    match shares
                        .iter_mut()
                        .find(|(node, _)| Arc::ptr_eq(node, &owner))
                    {
                        Some((_, share)) => share.push(index),
                        None => shares.push((owner, vec![index])),
                    }
                }
            }
        }
        let sent = shares
            .iter()
            .map(|(node, share)| self.write_share(node, share, writes));
        let mut replies: Vec<_> = finish_all(sent).await?.into_iter().flatten().collect();
        replies.sort_unstable_by_key(|(index, _)| *index);
        Ok(replies.into_iter().map(|(_, reply)| reply).collect())
    }

    async fn write_share(
        &self,
        node: &Node,
        share: &[usize],
        writes: &[Keyed<'_>],
    ) -> Result<Vec<(usize, Value)>, Refusal> {
        let own: Vec<_> = share.iter().map(|&index| &writes[index]).collect();
        let replies = node.session().await?.writer.write(&own, false).await?;
        let (mut done, mut redirected) = (Vec::with_capacity(share.len()), Vec::new());
        for (&index, reply) in share.iter().zip(replies) {
            match reply {
                Err(Refusal::Redirect { .. }) if self.primaries.context.is_cluster => {
                    redirected.push(index)
                }
                reply => done.push((index, reply?)),
            }
        }
        let followed = redirected.into_iter().map(|index| async move {
            Ok::<_, Refusal>((index, self.write_one(&writes[index]).await?))
        });
        done.extend(finish_all(followed).await?);
        Ok(done)
    }
}
