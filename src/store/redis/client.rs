//! The store's calls, as Redis commands.

use std::{sync::Arc, time::Instant};

use async_trait::async_trait;
use fred::types::Value;

use super::{
    command::Command,
    context::Context,
    deployment::Deployment,
    dialer::Dialer,
    format::{self, Found, MAX_READS},
    refusal::Refusal,
    scan::KeyScan,
};
use crate::{
    config::{self, Address, Layout, RedisUrl},
    ops::Dependency,
    outbound::Outbound,
    record::{Expiry, Key, Record, stored::Unreadable},
    store::{
        backend::{Attempt, Change, Decide, Read, Scan, Store, Write, millis_left},
        error::{Cause, Error, Outage},
        lease::Lease,
        near::NearCache,
    },
};

pub struct Redis {
    deployment: Deployment,
    probe_key: Key,
}

impl Redis {
    pub(in crate::store) fn start(
        url: &RedisUrl,
        config: &config::Store,
        outbound: &Outbound,
        cache: Option<Arc<NearCache>>,
        health: Arc<Dependency>,
    ) -> Self {
        let context = Context {
            dialer: Dialer::new(url, config, outbound),
            is_cluster: url.layout == Layout::Cluster,
            replica_acks: config.replica_acks,
            key_prefix: config.prefix.as_str().into(),
            cache,
            health,
        };
        Self {
            deployment: Deployment::follow(url, context),
            probe_key: config.prefix.probe_key(),
        }
    }

    /// Connects with no near cache, and returns the primaries that it finds.
    pub async fn find_primaries(
        url: &RedisUrl,
        config: &config::Store,
        outbound: &Outbound,
        health: Arc<Dependency>,
    ) -> Result<Vec<Address>, Outage> {
        let redis = Self::start(url, config, outbound, None, health);
        redis.deployment.primaries.addresses().await
    }

    /// The record with its value as it is stored, and the lease that covers it.
    async fn read(
        &self,
        key: &Key,
    ) -> Result<(Option<(Record, Value)>, Option<Arc<Lease>>), Error> {
        let commands = format::read(key.as_str());
        let mut reconnected = false;
        for _ in 0..MAX_READS {
            let sent = Instant::now();
            match self.deployment.read(key, &commands).await {
                Ok((replies, lease)) => match Found::of(&replies, sent)? {
                    Found::Nothing => return Ok((None, lease)),
                    Found::Record(record, value) => return Ok((Some((record, value)), lease)),
                    Found::Changing => {}
                },
                Err(Refusal::WrongType) => return Err(Unreadable::Malformed.into()),
                Err(Refusal::Lost(_)) if !reconnected => reconnected = true,
                Err(refusal) => return Err(Outage::from(refusal).into()),
            }
        }
        let detail = "a record changed during every attempt to read it";
        Err(Outage::new(Cause::Refused, detail).into())
    }
}

fn unlike_redis(command: &str) -> Outage {
    Outage::new(
        Cause::Unreachable,
        format_args!("its answer to {command} is not Redis's"),
    )
}

fn is_ok(reply: &Value) -> bool {
    reply.as_bytes() == Some(b"OK")
}

#[async_trait]
impl Store for Redis {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        let (found, lease) = self.read(key).await?;
        let record = found.map(|(record, _)| record);
        Ok(Read { record, lease })
    }

    /// Few enough that sending them holds up no decision.
    fn step(&self) -> usize {
        250
    }

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage> {
        let mut transit = None;
        if writes.iter().any(|it| matches!(it.expiry, Expiry::At(_))) {
            let trial = (&self.probe_key, format::try_end_time(&self.probe_key));
            let refusal = self.deployment.write_one(&trial).await.err();
            transit = refusal.map(|_| self.deployment.primaries.context.dialer.timeout);
        }
        let sets: Vec<_> = writes
            .iter()
            .map(|it| (&it.key, format::set(it, transit)))
            .collect();
        let replies = self.deployment.write_all(&sets).await?;
        match replies.len() == writes.len() && replies.iter().all(is_ok) {
            true => Ok(()),
            false => Err(unlike_redis("SET")),
        }
    }

    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage> {
        let deletes: Vec<_> = keys
            .iter()
            .map(|key| (key, Command::Del(key.as_str().into())))
            .collect();
        let existed = |reply| match reply {
            Value::Integer(removed) => Ok(removed > 0),
            _ => Err(unlike_redis("DEL")),
        };
        self.deployment
            .write_all(&deletes)
            .await?
            .into_iter()
            .map(existed)
            .collect()
    }

    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error> {
        let (old, seen) = self.read(key).await?.0.unzip();
        let Some(change) = decide(old.as_ref()) else {
            return Ok(Attempt::Declined);
        };
        let (write, sent) = ((key, format::change(key, seen, &change)), Instant::now());
        let reply = self.deployment.write_one(&write).await;
        let reply = reply.map_err(|refusal| Outage::from(refusal).needing("+eval"))?;
        let (attributes, left) = match (change, reply) {
            (_, Value::Null) => return Ok(Attempt::Raced),
            (Change::Delete, Value::Integer(_)) => return Ok(Attempt::Made(None)),
            (Change::Write(attributes, _), Value::Integer(left)) => {
                (attributes, millis_left(left.unsigned_abs()))
            }
            (Change::Write(attributes, Some(ttl)), reply) if is_ok(&reply) => {
                (attributes, ttl.duration())
            }
            _ => return Err(unlike_redis("EVAL").into()),
        };
        Ok(Attempt::Made(Some(Record {
            attributes,
            expires: sent + left,
        })))
    }

    async fn scan(&self, start: &str) -> Result<Box<dyn Scan>, Outage> {
        self.deployment.confirm_mandate().await?;
        let Deployment {
            primaries, mandate, ..
        } = &self.deployment;
        Ok(Box::new(
            KeyScan::begin(start, primaries, mandate.clone()).await?,
        ))
    }

    async fn probe(&self, key: &Key) -> Result<(), Error> {
        for node in self.deployment.primaries.nodes() {
            node.session().await?;
        }
        self.get(key).await.map(drop)
    }

    fn is_current(&self, now: Instant) -> bool {
        self.deployment.is_current(now)
    }

    fn tracking(&self) -> Result<(), String> {
        self.deployment.primaries.tracking()
    }
}
