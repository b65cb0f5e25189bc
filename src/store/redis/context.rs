//! The settings and state that all connections to one Redis deployment share.

use std::{sync::Arc, time::Duration};

use super::{data_loss::LossMonitor, dialer::Dialer};
use crate::{ops::Dependency, store::near::NearCache};

/// Takes the place of `SIDECAR_MAX_STALENESS` when that is zero, which turns the near cache off.
const STALENESS_WITHOUT_CACHE: Duration = Duration::from_secs(1);
const MIN_HEARTBEAT_INTERVAL: Duration = Duration::from_millis(20);
const MAX_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
/// There are several, so that one late heartbeat does not end a lease.
const HEARTBEATS_PER_LEASE: u32 = 3;

pub(super) struct RedisContext {
    pub dialer: Dialer,
    /// Whether the URL's scheme is `redis-cluster`, so that keys are routed by hash slot.
    pub is_cluster: bool,
    pub key_prefix: String,
    pub replica_acks: u8,
    pub cache: Option<Arc<NearCache>>,
    pub health: Arc<Dependency>,
    pub losses: LossMonitor,
}

impl RedisContext {
    fn max_staleness(&self) -> Duration {
        let cache = self.cache.as_ref();
        cache.map_or(STALENESS_WITHOUT_CACHE, |cache| cache.max_staleness)
    }

    pub fn heartbeat_interval(&self) -> Duration {
        let interval = self.max_staleness() / HEARTBEATS_PER_LEASE;
        interval.clamp(MIN_HEARTBEAT_INTERVAL, MAX_HEARTBEAT_INTERVAL)
    }

    /// How long a primary is trusted after a Sentinel has named it.
    pub fn sentinel_lease_ttl(&self) -> Duration {
        let heartbeats = self.heartbeat_interval() * HEARTBEATS_PER_LEASE;
        self.max_staleness().max(heartbeats)
    }

    /// Makes a key for the sidecar's own use. Its partition is empty, so no user can have it.
    pub fn internal_key(&self, name: impl std::fmt::Display) -> String {
        format!("{}:{name}", self.key_prefix)
    }

    pub fn clear_cache(&self) {
        if let Some(cache) = &self.cache {
            cache.invalidate_all();
        }
    }
}
