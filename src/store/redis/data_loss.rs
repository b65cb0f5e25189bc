//! Reports keys that Redis has lost: by eviction, or all at once in a restart, failover or flush.
//!
//! A lost record looks like one that was never written, so no lookup can tell. This compares
//! successive replies to `INFO` instead.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use super::connection::{Cmd, RedisConnection};
use crate::{
    config::Address,
    ops::{Metrics, RateLimiter},
    store::error::{Cause, Outage},
};

const INTERVAL: Duration = Duration::from_secs(5);

/// Watches one set of keys: the whole store's, or one shard's in a Cluster.
#[derive(Clone)]
pub(super) struct LossMonitor {
    database: u8,
    evicted_keys: Counter,
    data_losses: Counter,
    /// A store that was empty at the latest sample may have been filled since.
    has_seen_records: Arc<AtomicBool>,
    /// This outlasts a connection, so that the server can be compared with the one before it.
    latest: Arc<Mutex<Option<Sample>>>,
    eviction_log_limit: Arc<RateLimiter>,
    refusal_log_limit: Arc<RateLimiter>,
}

impl LossMonitor {
    pub fn new(database: u8, metrics: &Metrics) -> Self {
        Self {
            database,
            evicted_keys: metrics.store_evicted_keys.clone(),
            data_losses: metrics.store_data_losses.clone(),
            has_seen_records: Arc::default(),
            latest: Arc::default(),
            eviction_log_limit: RateLimiter::new(1, Duration::from_secs(60)).into(),
            refusal_log_limit: RateLimiter::new(1, Duration::MAX).into(),
        }
    }

    /// Returns a monitor that shares everything but the latest sample.
    pub fn for_shard(&self) -> Self {
        Self {
            latest: Arc::default(),
            ..self.clone()
        }
    }

    /// Notes that a record was read or written.
    pub fn saw_record(&self) {
        self.has_seen_records.store(true, Relaxed);
    }

    pub async fn watch(&self, server: &RedisConnection) -> Infallible {
        loop {
            match self.sample(server).await {
                Ok(Some(sample)) => self.compare(sample, server.address()),
                // Asking again on this connection would only fill the server's ACL log.
                Err(outage) if matches!(outage.cause, Cause::MissingPermission(_)) => {
                    if self.refusal_log_limit.try_acquire() {
                        tracing::warn!(cause = %outage, "without +info, keys that Redis evicts or loses are not reported");
                    }
                    return std::future::pending().await;
                }
                Ok(None) | Err(_) => {}
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn sample(&self, server: &RedisConnection) -> Result<Option<Sample>, Outage> {
        // The keys are counted last, so their count reflects every flush that is counted.
        let commands = [Cmd::new("INFO", ["commandstats"]), Cmd::new("INFO", [])];
        let mut text = String::new();
        for reply in server.run_pipeline(&commands, false).await? {
            let reply = reply.map_err(|error| Outage::from(error).or_missing_right("+info"))?;
            text += &reply.as_string().unwrap_or_default();
        }
        Ok(Sample::parse(&text, self.database))
    }

    fn compare(&self, now: Sample, address: &Address) {
        let Some(before) = self.latest.lock().replace(now.clone()) else {
            return;
        };
        let is_same_server = now.run_id == before.run_id;
        let evicted = now.evicted_keys.saturating_sub(before.evicted_keys);
        if is_same_server && evicted > 0 {
            self.evicted_keys.inc_by(evicted);
            if self.eviction_log_limit.try_acquire() {
                tracing::warn!(%address, evicted, "Redis is evicting keys, so users may have lost their records; set maxmemory-policy to noeviction, and write the records again");
            }
        }
        // Expiry and deletes lower the count too, so a fall alone proves nothing.
        let cause = match is_same_server {
            false => "it restarted or was replaced",
            true if now.flushes > before.flushes => "it was flushed",
            true => return,
        };
        let had_keys = before.keys > 0 || self.has_seen_records.load(Relaxed);
        // Some records may have been written again since the loss, so the count need not be zero.
        if had_keys && now.keys <= before.keys / 2 {
            self.data_losses.inc();
            tracing::error!(%address, cause, keys_before = before.keys, keys = now.keys, "Redis has lost its keys, so users are denied until their records are written again");
        }
    }
}

#[derive(Clone)]
struct Sample {
    run_id: Option<String>,
    keys: u64,
    evicted_keys: u64,
    flushes: u64,
}

impl Sample {
    /// Returns `None` if the reply has no count of keys, or the server is still loading them.
    fn parse(info: &str, database: u8) -> Option<Self> {
        let value = |prefix: &str| info.lines().find_map(|line| line.strip_prefix(prefix));
        let number = |prefix: &str| {
            let digits = value(prefix).and_then(|rest| rest.split(',').next());
            digits.and_then(|it| it.parse::<u64>().ok()).unwrap_or(0)
        };
        (info.contains("# Keyspace") && number("loading:") == 0).then(|| Self {
            run_id: value("run_id:").map(Into::into),
            keys: number(&format!("db{database}:keys=")),
            evicted_keys: number("evicted_keys:"),
            flushes: number("cmdstat_flushall:calls=")
                .saturating_add(number("cmdstat_flushdb:calls=")),
        })
    }
}
