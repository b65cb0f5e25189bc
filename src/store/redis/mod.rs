//! Stores user records in Redis: a single server, a primary that Sentinel names, or a Cluster.
//!
//! The `fred` crate sends the commands, but only over single connections. Reconnecting and routing
//! are done here, because fred's own would replay a write after its caller was told that it failed.
//!
//! A command passes through these files, from top to bottom:
//!
//! | File | Job |
//! |---|---|
//! | this one, `scan` | Implement the store's operations, with the commands from `format`. |
//! | `router` | Sends a command to the primary that owns its key, and follows redirects. |
//! | `primaries` | Maps keys to primaries. `cluster` or `sentinel` keeps the map up to date. |
//! | `node` | Keeps one primary connected, and owns its connection for reads. |
//! | `writer` | Owns that primary's connection for writes, and waits for replicas. |
//! | `connection` | Wraps one fred connection. `dialer` opens it, and `dns` finds its address. |
//!
//! Each primary also has a third connection, which keeps the near cache fresh: `invalidations`
//! receives the keys that change, and `tracking` sends heartbeats that extend the cache's lease.
//!
//! The rest are helpers. `server_info` asks a server for its role and identity, `data_loss` reports
//! keys that it has lost, `secret_file` reads the password and the client certificate, `error`
//! classifies failures, and `context` holds the shared settings.

mod cluster;
mod connection;
mod context;
mod data_loss;
mod dialer;
mod dns;
mod error;
mod format;
mod invalidations;
mod node;
mod primaries;
mod router;
mod scan;
mod secret_file;
mod sentinel;
mod server_info;
mod tracking;
mod writer;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use fred::types::Value;

pub use self::{
    connection::{Cmd, RedisConnection},
    dialer::Dialer,
    scan::prefix_pattern,
    tracking::check_tracking,
};
use self::{
    context::RedisContext,
    data_loss::LossMonitor,
    error::CommandError,
    format::{MAX_READ_ATTEMPTS, ReadOutcome},
    router::KeyRouter,
    scan::KeyScan,
};
use super::{
    backend::{Attempt, Backend, Change, Decide, Read, Scan, Write, ttl_from_millis},
    error::{Cause, Error, Outage},
    near::NearCache,
};
use crate::{
    config::{self, Address, Layout, RedisUrl},
    ops::{Dependency, Metrics},
    outbound::Outbound,
    record::{Expiry, Key, Record, stored::Unreadable},
};

pub struct Redis {
    router: KeyRouter,
    probe_key: Key,
}

impl Redis {
    pub(super) fn start(
        url: &RedisUrl,
        config: &config::Store,
        outbound: &Outbound,
        cache: Option<Arc<NearCache>>,
        health: Arc<Dependency>,
        metrics: &Metrics,
    ) -> Self {
        let context = RedisContext {
            dialer: Dialer::new(url, config, outbound),
            is_cluster: url.layout == Layout::Cluster,
            replica_acks: config.replica_acks,
            key_prefix: config.prefix.as_str().into(),
            cache,
            health,
            losses: LossMonitor::new(url.database, metrics),
        };
        Self {
            router: KeyRouter::start(url, context),
            probe_key: config.prefix.probe_key(),
        }
    }

    /// Connects just long enough to discover the addresses of the primaries.
    pub async fn find_primaries(
        url: &RedisUrl,
        config: &config::Store,
        outbound: &Outbound,
    ) -> Result<Vec<Address>, Outage> {
        let metrics = Metrics::default();
        let health = metrics.dependency("store", &config.url);
        let redis = Self::start(url, config, outbound, None, health, &metrics);
        redis.router.primaries.addresses().await
    }

    /// Also returns the raw value, which a compare-and-set needs. Retries one lost connection.
    async fn read(&self, key: &Key) -> Result<(Read, Option<Value>), Error> {
        let commands = format::read(key.as_str());
        let mut reconnected = false;
        for _ in 0..MAX_READ_ATTEMPTS {
            let sent = Instant::now();
            match self.router.read(key, &commands).await {
                Ok((replies, lease)) => {
                    let (record, raw) = match ReadOutcome::parse(&replies, sent, key.is_record())? {
                        ReadOutcome::Absent => (None, None),
                        ReadOutcome::Present(record, raw) => (Some(record), Some(raw)),
                        ReadOutcome::Torn => continue,
                    };
                    if record.is_some() {
                        self.router.primaries.context.losses.saw_record();
                    }
                    return Ok((Read { record, lease }, raw));
                }
                Err(CommandError::WrongType) => return Err(Unreadable::Malformed.into()),
                Err(CommandError::Disconnected(_)) if !reconnected => reconnected = true,
                Err(error) => return Err(Outage::from(error).into()),
            }
        }
        let detail = "a record changed during every attempt to read it";
        Err(Outage::new(Cause::Other, detail).into())
    }

    /// A server without `PXAT` gets an absolute expiry as a TTL, less the time that a write may take.
    async fn max_delay_without_pxat(&self, is_absolute: bool) -> Option<Duration> {
        if !is_absolute {
            return None;
        }
        let probe = (&self.probe_key, format::probe_pxat(&self.probe_key));
        let lacks_pxat = self.router.write_one(&probe).await.is_err();
        lacks_pxat.then_some(self.router.primaries.context.dialer.timeout)
    }
}

fn unexpected_reply(command: &str) -> Outage {
    let detail = format_args!("the server's reply to {command} is not one that Redis would send");
    Outage::new(Cause::Unreachable, detail)
}

fn is_ok(reply: &Value) -> bool {
    reply.as_bytes() == Some(b"OK")
}

#[async_trait]
impl Backend for Redis {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        Ok(self.read(key).await?.0)
    }

    /// This is small enough that sending a batch does not delay lookups.
    fn max_batch_size(&self) -> usize {
        250
    }

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage> {
        let is_absolute = writes.iter().any(|it| matches!(it.expiry, Expiry::At(_)));
        let max_delay = self.max_delay_without_pxat(is_absolute).await;
        let sets: Vec<_> = writes
            .iter()
            .map(|write| (&write.key, format::set(write, max_delay)))
            .collect();
        let replies = self.router.write_all(&sets).await?;
        if replies.len() != writes.len() || !replies.iter().all(is_ok) {
            return Err(unexpected_reply("SET"));
        }
        let losses = &self.router.primaries.context.losses;
        losses.wrote_records(writes.len());
        Ok(())
    }

    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage> {
        let deletes: Vec<_> = keys
            .iter()
            .map(|key| (key, Cmd::Del(key.as_str().into())))
            .collect();
        let existed = |reply| match reply {
            Value::Integer(removed) => Ok(removed > 0),
            _ => Err(unexpected_reply("DEL")),
        };
        let replies = self.router.write_all(&deletes).await?;
        replies.into_iter().map(existed).collect()
    }

    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error> {
        let (old, raw) = self.read(key).await?;
        let Some(change) = decide(old.record.as_ref()) else {
            return Ok(Attempt::Declined);
        };
        let is_absolute = matches!(change, Change::Write(_, Some(Expiry::At(_))));
        let max_delay = self.max_delay_without_pxat(is_absolute).await;
        let write = (key, format::compare_and_set(key, raw, &change, max_delay));
        let sent = Instant::now();
        let reply = self.router.write_one(&write).await;
        let reply = reply.map_err(|error| Outage::from(error).or_missing_right("+eval"))?;
        let (attributes, ttl) = match (change, reply) {
            (_, Value::Null) => return Ok(Attempt::Conflict),
            (Change::Delete, Value::Integer(_)) => return Ok(Attempt::Applied(None)),
            (Change::Write(attributes, _), Value::Integer(millis)) => {
                (attributes, ttl_from_millis(millis.unsigned_abs()))
            }
            (Change::Write(attributes, Some(expiry)), reply) if is_ok(&reply) => {
                (attributes, expiry.remaining())
            }
            _ => return Err(unexpected_reply("EVAL").into()),
        };
        Ok(Attempt::Applied(Some(Record {
            attributes,
            expires: sent + ttl,
        })))
    }

    async fn scan(&self, prefix: &Key) -> Result<Box<dyn Scan>, Outage> {
        Ok(Box::new(KeyScan::begin(prefix, &self.router).await?))
    }

    async fn probe(&self, key: &Key) -> Result<(), Error> {
        for node in self.router.primaries.nodes() {
            node.session().await?;
        }
        self.get(key).await.map(drop)
    }

    fn is_primary_confirmed(&self, now: Instant) -> bool {
        let lease = self.router.sentinel_lease.as_ref();
        lease.is_none_or(|lease| lease.is_valid(now))
    }

    fn tracking_status(&self) -> Result<(), String> {
        self.router.primaries.tracking_status()
    }
}
