//! Reports keys that Redis has lost: by eviction, or all at once in a restart, failover or flush.
//!
//! A lost record looks like one that was never written, so no lookup can tell. This compares
//! successive replies to `INFO` instead.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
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
    /// Records seen since the latest sample. A store that was empty then may have been filled.
    seen_records: Arc<AtomicU64>,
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
            seen_records: Arc::default(),
            latest: Arc::default(),
            eviction_log_limit: RateLimiter::new(1, Duration::from_secs(60)).into(),
            refusal_log_limit: RateLimiter::new(1, Duration::MAX).into(),
        }
    }

    /// Returns a monitor that relies on its own samples, since a seen record may be in any shard.
    pub fn for_shard(&self) -> Self {
        Self {
            seen_records: Arc::default(),
            latest: Arc::default(),
            ..self.clone()
        }
    }

    pub fn saw_record(&self) {
        self.seen_records.fetch_max(1, Relaxed);
    }

    pub fn wrote_records(&self, count: usize) {
        self.seen_records.fetch_add(count as u64, Relaxed);
    }

    pub async fn watch(&self, server: &RedisConnection) -> Infallible {
        loop {
            let seen = self.seen_records.load(Relaxed);
            match self.sample(server).await {
                Ok(Some(sample)) => {
                    // Records that were seen during this sample are left for the next one.
                    let rest = |count: u64| Some(count.saturating_sub(seen));
                    let _ = self.seen_records.fetch_update(Relaxed, Relaxed, rest);
                    self.compare(sample, seen, server.address());
                }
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

    fn compare(&self, now: Sample, seen: u64, address: &Address) {
        let Some(before) = self.latest.lock().replace(now.clone()) else {
            return;
        };
        let is_same_server = now.run_id == before.run_id;
        let evicted = now.evicted_keys.saturating_sub(before.evicted_keys);
        if is_same_server && evicted > 0 {
            self.evicted_keys.inc_by(evicted);
            if self.eviction_log_limit.try_acquire() {
                tracing::warn!(%address, evicted, "Redis is evicting keys, so users may have lost their records or overrides; set maxmemory-policy to noeviction, and write them again");
            }
        }
        // Expiry and deletes lower the count too, so a fall alone proves nothing.
        let cause = match is_same_server {
            false => "it restarted or was replaced",
            true if now.flushes > before.flushes => "it was flushed",
            true => return,
        };
        // FLUSHDB may have been for another database, but FLUSHALL spares none.
        let is_certain = is_same_server
            && now.full_flushes > before.full_flushes
            && (before.keys > 0 || now.keys < seen);
        let had_keys = before.keys > 0 || seen > 0;
        let accounted_for = now.keys.saturating_add(now.expired_since(&before));
        // Some records may have been written again since the loss, so the count need not be zero.
        if is_certain || (had_keys && accounted_for <= before.keys / 2) {
            self.data_losses.inc();
            tracing::error!(%address, cause, keys_before = before.keys, keys = now.keys, "Redis has lost its keys, so users are denied until their records are written again; set any overrides again first");
        }
    }
}

#[derive(Clone)]
struct Sample {
    run_id: Option<String>,
    keys: u64,
    evicted_keys: u64,
    expired_keys: u64,
    flushes: u64,
    full_flushes: u64,
    uptime_seconds: u64,
    taken: Instant,
}

impl Sample {
    fn expired_since(&self, before: &Self) -> u64 {
        if self.run_id == before.run_id {
            self.expired_keys.saturating_sub(before.expired_keys)
        } else if self.uptime_seconds <= before.taken.elapsed().as_secs() + 1 {
            self.expired_keys
        } else {
            // A server that was already running has counted keys that expired long ago.
            0
        }
    }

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
            expired_keys: number("expired_keys:")
                .saturating_add(number("rdb_last_load_keys_expired:")),
            full_flushes: number("cmdstat_flushall:calls="),
            uptime_seconds: number("uptime_in_seconds:"),
            taken: Instant::now(),
            flushes: number("cmdstat_flushall:calls=")
                .saturating_add(number("cmdstat_flushdb:calls=")),
        })
    }
}
