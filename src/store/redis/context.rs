use std::{sync::Arc, time::Duration};

use super::dialer::Dialer;
use crate::{ops::Dependency, store::near::NearCache};

/// In place of `SIDECAR_MAX_STALENESS`, with the near cache off.
const UNCACHED_BOUND: Duration = Duration::from_secs(1);
const SHORTEST_BEAT: Duration = Duration::from_millis(20);
const LONGEST_BEAT: Duration = Duration::from_secs(5);
/// So that one late beat ends no lease.
const BEATS_PER_LEASE: u32 = 3;

/// What every connection to one Redis deployment shares.
pub(super) struct Context {
    pub dialer: Dialer,
    /// Whether the URL says Cluster, so that keys are routed by their slots.
    pub is_cluster: bool,
    pub key_prefix: String,
    pub replica_acks: u8,
    pub cache: Option<Arc<NearCache>>,
    pub health: Arc<Dependency>,
}

impl Context {
    fn bound(&self) -> Duration {
        self.cache
            .as_ref()
            .map_or(UNCACHED_BOUND, |cache| cache.bound)
    }

    /// The time between heartbeats.
    pub fn beat(&self) -> Duration {
        (self.bound() / BEATS_PER_LEASE).clamp(SHORTEST_BEAT, LONGEST_BEAT)
    }

    /// How long a Sentinel's answer holds.
    pub fn mandate_life(&self) -> Duration {
        self.bound().max(self.beat() * BEATS_PER_LEASE)
    }

    /// A key that no user has, as its partition is empty.
    pub fn own_key(&self, name: impl std::fmt::Display) -> String {
        format!("{}:{name}", self.key_prefix)
    }
}
