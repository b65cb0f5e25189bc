//! Runs a real Redis primary, a replica and three Sentinels, and drives their failovers.

use super::{Redis, RedisVariant, eventually};

/// The Sentinels monitor the primary under the service name `main`.
pub struct Sentinels {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: [Redis; 3],
}

impl Sentinels {
    pub fn start() -> Self {
        Self::of(&RedisVariant::REDIS)
    }

    pub fn of(variant: &RedisVariant) -> Self {
        let group = Self {
            primary: variant.start(&[]),
            replica: variant.start(&[]),
            sentinels: [(); 3].map(|()| variant.start(&["--sentinel"])),
        };
        group.attach_replica();
        // A Sentinel reverts a promotion that it has not been told of within four of its publish
        // periods. Only the last Sentinel promotes, so the other two get long periods.
        for (sentinel, period) in group.sentinels.iter().zip([30_000, 30_000, 300]) {
            sentinel.ok(&format!(
                "SENTINEL DEBUG info-period 500 publish-period {period} tilt-trigger 60000"
            ));
            sentinel.ok(&format!(
                "SENTINEL MONITOR main 127.0.0.1 {} 2",
                group.primary.served_port()
            ));
            // Long timeouts keep a failover from starting or aborting by itself, which would lose
            // writes on a slow machine.
            sentinel.ok("SENTINEL SET main down-after-milliseconds 120000 failover-timeout 120000");
        }
        group
    }

    /// Makes the replica follow the primary. Sentinel would take some seconds to do so after a failover.
    pub fn attach_replica(&self) {
        self.replica.ok(&format!(
            "REPLICAOF 127.0.0.1 {}",
            self.primary.served_port()
        ));
        self.primary.wait_for_replica(&self.replica);
    }

    /// Call this before a failover: Sentinel promotes only a replica that it has discovered.
    pub fn wait_until_replica_is_known(&self) {
        let attached = format!(
            "\nmaster-link-status\nok\nmaster-host\n127.0.0.1\nmaster-port\n{}\n",
            self.primary.served_port()
        );
        eventually("Sentinel knows the replica", || {
            self.sentinels[2]
                .cli(&["SENTINEL", "REPLICAS", "main"])
                .contains(&attached)
        });
    }

    pub fn url(&self) -> String {
        let [first, second, third] = &self.sentinels;
        format!(
            "{}?sentinelServiceName=main&node={}&node={}",
            first.url_for("-sentinel"),
            second.address(),
            third.address(),
        )
    }

    /// Makes the last Sentinel promote the replica, and swaps the two fields. The old primary is
    /// not reconfigured, so it still acts as a primary.
    pub fn fail_over(&mut self) {
        let leader = &self.sentinels[2];
        let port = format!("\nport\n{}\n", self.replica.served_port());
        eventually("the replica is promoted", || {
            let state = leader.cli(&["SENTINEL", "MASTER", "main"]);
            let is_done = state.contains(&port);
            if !is_done && !state.contains("failover_in_progress") {
                leader.cli(&["SENTINEL", "FAILOVER", "main"]);
            }
            is_done
        });
        std::mem::swap(&mut self.primary, &mut self.replica);
    }
}
