//! Runs three sidecars under load while injecting faults, and checks that no read is stale.
//!
//! Each fault is injected once. `FAULT_SECONDS` keeps repeating them at random for that long, as
//! `scripts/long-fault-run` does, and `FAULT_SEED` changes the random choices.

mod changes;
mod failover;
mod fleet;
mod history;
mod overrides;
mod recovery;
mod workload;

use std::{thread::sleep, time::Duration};

use fastrand::Rng;
use fleet::Fleet;
use workload::Workload;

use crate::support::*;

const MAX_STALENESS: Duration = Duration::from_millis(250);
/// This is well over the max staleness. Until a silent connection times out, only the expiry of
/// its lease then prevents stale reads.
const TIMEOUT: Duration = Duration::from_millis(1200);

const SILENT_TRACKING: (NetworkFault, FaultScope) = (NetworkFault::BlackHole, FaultScope::Tracking);
const LATE_REPLIES: (NetworkFault, FaultScope) = (
    NetworkFault::Delay(Duration::from_millis(150)),
    FaultScope::Commands,
);

/// Sleeps for longer than the max staleness, and sometimes for longer than the timeout.
fn let_fault_last(rng: &mut Rng) {
    sleep(MAX_STALENESS * 3 + (TIMEOUT - MAX_STALENESS).mul_f64(rng.f64()));
}

/// Disrupts the network of two of the three pods for a while. The third keeps writing.
fn disrupt_two_pods(relays: &[Relay; 3], (harm, lane): (NetworkFault, FaultScope), rng: &mut Rng) {
    let disrupted = rng.choose_multiple(relays, 2);
    disrupted
        .iter()
        .for_each(|relay| relay.inject_fault(harm, lane));
    let_fault_last(rng);
    disrupted.iter().for_each(|relay| relay.clear_fault());
}

fn pause(process: &Process, rng: &mut Rng) {
    process.signal(Signal::STOP);
    let_fault_last(rng);
    process.signal(Signal::CONT);
}

fn kill_connections(redis: &Redis, rng: &mut Rng) {
    for _ in 0..3 {
        redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
        sleep(MAX_STALENESS.mul_f64(rng.f64()));
    }
}

fn relays_to(port: u16) -> [Relay; 3] {
    [(); 3].map(|()| Relay::start(port, None))
}

#[derive(Clone, Copy, Debug)]
enum RedisFault {
    Network((NetworkFault, FaultScope)),
    KillConnections,
    Pause,
    Restart,
    Flush,
    Burst,
}

fn one_redis_survives(mut redis: Redis, cache_mode: &'static str, faults: &[RedisFault]) {
    const BURST: &str =
        "for i = 1, 20000 do redis.call('SET', 'user-details:burst:' .. i, '', 'PX', 500) end";
    let relays = relays_to(redis.port);
    let fleet = Fleet::start(cache_mode, |settings, pod| {
        settings.on(&relays[pod].url("redis"))
    });
    fleet.survives(faults, |fault, workload, rng| match fault {
        RedisFault::Network(harm) => disrupt_two_pods(&relays, harm, rng),
        RedisFault::KillConnections => kill_connections(&redis, rng),
        RedisFault::Pause => pause(&redis.process, rng),
        RedisFault::Restart => workload.wiping(|| redis.restart()),
        RedisFault::Flush => workload.wiping(|| redis.ok("FLUSHALL")),
        RedisFault::Burst => assert_eq!(redis.cli(&["EVAL", BURST, "0"]), ""),
    });
}

#[test]
fn redis_stays_fresh() {
    use RedisFault::*;
    let faults = [
        KillConnections,
        Network((NetworkFault::BlackHole, FaultScope::All)),
        Network(SILENT_TRACKING),
        Network(LATE_REPLIES),
        Network((NetworkFault::Delay(MAX_STALENESS * 2), FaultScope::Tracking)),
        Pause,
        Restart,
        Flush,
        Burst,
    ];
    one_redis_survives(Redis::start(), "tracking", &faults);
}

#[test]
fn redis_with_no_tracking_stays_fresh() {
    use RedisFault::*;
    let faults = [
        Network((NetworkFault::BlackHole, FaultScope::All)),
        Network(LATE_REPLIES),
        Restart,
    ];
    one_redis_survives(Redis::start_without(&["HELLO"]), "timed", &faults);
}

#[derive(Clone, Copy, Debug)]
enum OldPrimary {
    StaysUp,
    Crashes,
}

/// A failover can lose acknowledged writes, so writers pause from the replica's last sync until
/// every pod has left the old primary.
fn fail_over(group: &mut Sentinels, old_primary: OldPrimary, workload: &Workload) {
    workload.without_writers(|| {
        group.primary.wait_for_replica(&group.replica);
        if let OldPrimary::Crashes = old_primary {
            group.wait_until_replica_is_known();
            group.primary.stop();
        }
        group.fail_over();
        eventually("every pod has moved to the new primary", || {
            group
                .primary
                .cli(&["INFO", "clients"])
                .contains("tracking_clients:3")
        });
    });
    workload.wait_for_progress();
    if let OldPrimary::Crashes = old_primary {
        group.replica.restart();
    }
    group.attach_replica();
}

#[test]
fn sentinel_stays_fresh() {
    let mut group = Sentinels::start();
    let fleet = Fleet::start("tracking", |settings, _| settings.on(&group.url()));
    fleet.survives(
        &[OldPrimary::StaysUp, OldPrimary::Crashes],
        |old_primary, workload, _| {
            fail_over(&mut group, old_primary, workload);
        },
    );
}

#[derive(Clone, Copy, Debug)]
enum ClusterFault {
    MoveSlots,
    KillConnections,
    Pause,
    Flush,
}

fn move_slots(cluster: &Cluster, workload: &Workload, rng: &mut Rng) {
    let keys = workload.keys();
    let to = (cluster.owner_of(&keys[0]) + rng.usize(1..3)) % 3;
    let elsewhere = keys.iter().filter(|key| cluster.owner_of(key) != to);
    let migrations: Vec<_> = elsewhere
        .map(|key| cluster.begin_migration(key, to))
        .collect();
    let_fault_last(rng);
    workload.extending_ttls(|| migrations.iter().for_each(|slot| cluster.move_keys(slot)));
    let_fault_last(rng);
    migrations
        .iter()
        .for_each(|slot| cluster.finish_migration(slot));
}

#[test]
fn cluster_stays_fresh() {
    use ClusterFault::*;
    let cluster = Cluster::start();
    let fleet = Fleet::start("tracking", |settings, _| settings.on(&cluster.url()));
    fleet.survives(
        &[MoveSlots, KillConnections, Pause, Flush],
        |fault, workload, rng| {
            let node = &cluster.nodes[cluster.owner_of(&workload.keys()[1])];
            match fault {
                MoveSlots => move_slots(&cluster, workload, rng),
                KillConnections => kill_connections(node, rng),
                Pause => pause(&node.process, rng),
                Flush => {
                    workload.wiping(|| cluster.nodes.iter().for_each(|node| node.ok("FLUSHALL")))
                }
            }
        },
    );
}

#[derive(Clone, Copy, Debug)]
enum DynamoDbFault {
    Network(NetworkFault),
    Pause,
}

#[test]
fn dynamodb_stays_fresh() {
    use DynamoDbFault::*;
    let dynamodb = DynamoDb::start();
    let relays = relays_to(dynamodb.port);
    let fleet = Fleet::start("timed", |settings, pod| {
        settings.on_dynamodb(&relays[pod].url("http"))
    });
    let faults = [
        Network(NetworkFault::Refuse),
        Network(NetworkFault::BlackHole),
        Network(LATE_REPLIES.0),
        Pause,
    ];
    fleet.survives(&faults, |fault, _, rng| match fault {
        Network(harm) => disrupt_two_pods(&relays, (harm, FaultScope::All), rng),
        Pause => pause(&dynamodb.process, rng),
    });
}

/// These turn one safeguard off, to prove that the check notices. That needs debug assertions.
#[cfg(debug_assertions)]
mod the_check_finds_stale_reads {
    use super::{
        fleet::Finding::{self, *},
        *,
    };

    fn assert_caught_without(
        safeguard: &str,
        cache_mode: &'static str,
        harm: (NetworkFault, FaultScope),
        findings: &[Finding],
    ) {
        let redis = Redis::start_without(if cache_mode == "timed" {
            &["HELLO"]
        } else {
            &[]
        });
        let relays = relays_to(redis.port);
        let fleet = Fleet::start(cache_mode, |settings, pod| {
            settings
                .on(&relays[pod].url("redis"))
                .set("SIDECAR_DEBUG_SAFEGUARD_OFF", safeguard)
        });
        fleet.assert_finds(findings, |rng| disrupt_two_pods(&relays, harm, rng));
    }

    #[test]
    fn with_the_lease_off() {
        let findings = [StaleRecord, MissingOverride, StaleOverride];
        assert_caught_without("lease", "tracking", SILENT_TRACKING, &findings);
    }

    #[test]
    fn with_a_merged_record_that_ignores_its_overrides_dates() {
        assert_caught_without(
            "override-dates",
            "tracking",
            SILENT_TRACKING,
            &[OverrideOutsideDates],
        );
    }

    #[test]
    fn with_in_flight_reads_never_invalidated() {
        assert_caught_without("overtaking-guard", "tracking", LATE_REPLIES, &[StaleRecord]);
    }

    #[test]
    fn with_a_refresh_that_extends_an_entrys_expiry() {
        assert_caught_without("fixed-life", "timed", LATE_REPLIES, &[StaleRecord]);
    }
}
