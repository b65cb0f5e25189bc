//! The Prometheus registry. Each part of the sidecar gets the handles of its own metrics from here.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::{Metric, Registry},
};
use serde_json::Value;

use super::{
    dependency::Dependency,
    labels::{CacheMode, CallerKind, ClauseKind, Labels},
    route_metrics::{RequestFamilies, RouteMetrics},
    stderr,
};
use crate::task::RefreshCounts;

/// The buckets, in seconds, range from a cache hit to a slow proxied request.
const LATENCY_BUCKETS: [f64; 12] = [
    0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

/// The state of the cache of user records, for `/status` and `/metrics`.
pub struct CacheReport {
    pub mode: CacheMode,
    /// Why the mode is timed instead of tracking.
    pub why_timed: Option<String>,
    pub entries: usize,
    pub bytes: u64,
}

impl CacheReport {
    pub const OFF: Self = Self {
        mode: CacheMode::Off,
        why_timed: None,
        entries: 0,
        bytes: 0,
    };
}

pub struct Metrics {
    registry: Registry,
    requests: RequestFamilies,
    cache_lookups: Family<Labels<1>, Counter>,
    entitlements_lookups: Family<Labels<1>, Counter>,
    refreshes: Family<Labels<2>, Counter>,
    cache_mode: Family<Labels<1>, Gauge>,
    cache_entries: Gauge,
    cache_bytes: Gauge,
    pub store_evicted_keys: Counter,
    pub store_data_losses: Counter,
    search_clauses: Family<Labels<1>, Counter>,
    dependencies: Mutex<Vec<Arc<Dependency>>>,
    dependency_calls: Family<Labels<2>, Counter>,
    dependency_up: Family<Labels<1>, Gauge>,
    connections: Family<Labels<1>, Gauge>,
    connections_shed: Family<Labels<1>, Counter>,
}

#[derive(Default)]
pub struct ListenerMetrics {
    pub open: Gauge,
    pub shed: Counter,
}

/// The counters of one cache: that of user records, or that of Entitlements' responses.
#[derive(Default)]
pub struct CacheCounts {
    pub hits: Counter,
    pub misses: Counter,
    pub refreshes: RefreshCounts,
}

pub struct ClauseCounts(Vec<Counter>);

impl ClauseCounts {
    pub fn count(&self, kind: ClauseKind) {
        self.0[kind as usize].inc();
    }
}

impl Default for Metrics {
    fn default() -> Self {
        fn add<M: Metric + Clone + Default>(to: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            to.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("policy_sidecar");
        let to = &mut registry;
        let counts = add(to, "requests", "Requests answered");
        let durations: Family<_, _> =
            Family::new_with_constructor(|| Histogram::new(LATENCY_BUCKETS));
        to.register(
            "request_duration_seconds",
            "Time until a reply began",
            durations.clone(),
        );
        to.register(
            "log_lines_dropped",
            "Lines dropped because the log was read too slowly",
            stderr::DROPPED_LINES.clone(),
        );
        Self {
            requests: RequestFamilies { counts, durations },
            cache_lookups: add(to, "cache_lookups", "Lookups in the cache of user records"),
            entitlements_lookups: add(
                to,
                "entitlements_lookups",
                "Lookups in the cache of Entitlements' responses",
            ),
            refreshes: add(to, "renewals", "Background refreshes of cache entries"),
            cache_mode: add(
                to,
                "cache_mode",
                "1 for the mode that keeps cached user records fresh",
            ),
            cache_entries: add(
                to,
                "cache_entries",
                "Entries in the cache of user records, including users with no record",
            ),
            cache_bytes: add(to, "cache_bytes", "Size of the cache of user records"),
            store_evicted_keys: add(to, "store_evicted_keys", "Keys that Redis has evicted"),
            store_data_losses: add(
                to,
                "store_data_losses",
                "Times that Redis lost its keys in a restart, a failover or a flush",
            ),
            search_clauses: add(
                to,
                "search_clauses",
                "Results of the rule that filters searches",
            ),
            dependencies: Mutex::default(),
            dependency_calls: add(to, "dependency_calls", "Calls made to a dependency"),
            dependency_up: add(
                to,
                "dependency_up",
                "Whether a dependency worked when last tried",
            ),
            connections: add(to, "connections", "Open connections"),
            connections_shed: add(
                to,
                "connections_shed",
                "Connections closed because the listener was full",
            ),
            registry,
        }
    }
}

impl Metrics {
    pub fn authenticated_route(&self, listener: &'static str, route: &'static str) -> RouteMetrics {
        RouteMetrics::new(listener, route, CallerKind::ALL, self.requests.clone())
    }

    /// Requests under this label never have their token checked.
    pub fn unauthenticated_route(
        &self,
        listener: &'static str,
        route: &'static str,
    ) -> RouteMetrics {
        RouteMetrics::new(
            listener,
            route,
            &[CallerKind::Unverified],
            self.requests.clone(),
        )
    }

    pub fn near_cache(&self) -> CacheCounts {
        self.cache_counts(&self.cache_lookups, "store")
    }

    pub fn entitlements_cache(&self) -> CacheCounts {
        self.cache_counts(&self.entitlements_lookups, "entitlements")
    }

    fn cache_counts(
        &self,
        lookups: &Family<Labels<1>, Counter>,
        dependency: &'static str,
    ) -> CacheCounts {
        let [hits, misses] =
            ["hit", "miss"].map(|result| lookups.get_or_create_owned(&[("result", result)]));
        let [done, failed, skipped] = ["ok", "error", "skipped"].map(|outcome| {
            self.refreshes
                .get_or_create_owned(&[("dependency", dependency), ("outcome", outcome)])
        });
        let refreshes = RefreshCounts {
            done,
            failed,
            skipped,
        };
        CacheCounts {
            hits,
            misses,
            refreshes,
        }
    }

    pub fn search_clauses(&self) -> ClauseCounts {
        let counter = |kind: &ClauseKind| {
            self.search_clauses
                .get_or_create_owned(&[("clause", kind.name())])
        };
        ClauseCounts(ClauseKind::ALL.iter().map(counter).collect())
    }

    /// Registers a dependency, which then appears in `/status`. `target` must hold no secret.
    pub fn dependency(&self, kind: &'static str, target: impl ToString) -> Arc<Dependency> {
        let [successes, failures] = ["ok", "error"].map(|outcome| {
            self.dependency_calls
                .get_or_create_owned(&[("dependency", kind), ("outcome", outcome)])
        });
        let dependency = Arc::new(Dependency::new(
            kind,
            target.to_string(),
            successes,
            failures,
        ));
        self.dependencies.lock().push(dependency.clone());
        dependency
    }

    pub fn listener(&self, name: &'static str) -> ListenerMetrics {
        ListenerMetrics {
            open: self.connections.get_or_create_owned(&[("listener", name)]),
            shed: self
                .connections_shed
                .get_or_create_owned(&[("listener", name)]),
        }
    }

    /// Returns each dependency's status by name. A second issuer is named `issuer_2`, and so on.
    pub fn dependency_statuses(&self) -> BTreeMap<String, Value> {
        let dependencies = self.dependencies.lock();
        let named = dependencies.iter().enumerate().map(|(index, dependency)| {
            let kind = dependency.kind;
            let name = match dependencies[..index]
                .iter()
                .filter(|d| d.kind == kind)
                .count()
            {
                0 => kind.to_owned(),
                earlier => format!("{kind}_{}", earlier + 1),
            };
            (name, dependency.status())
        });
        named.collect()
    }

    /// Returns every metric in Prometheus's text format.
    pub fn render(&self, cache: &CacheReport) -> String {
        for &mode in CacheMode::ALL {
            self.cache_mode
                .get_or_create(&[("mode", mode.name())])
                .set((mode == cache.mode).into());
        }
        self.cache_entries.set(cache.entries as i64);
        self.cache_bytes.set(cache.bytes as i64);
        let mut all_up = BTreeMap::new();
        for dependency in self.dependencies.lock().iter() {
            if let Some(up) = dependency.is_up() {
                *all_up.entry(dependency.kind).or_insert(true) &= up;
            }
        }
        for (kind, up) in all_up {
            self.dependency_up
                .get_or_create(&[("dependency", kind)])
                .set(up.into());
        }
        let mut text = String::new();
        prometheus_client::encoding::prometheus_text::encode(&mut text, &self.registry)
            .expect("writing to a String cannot fail");
        text
    }
}
