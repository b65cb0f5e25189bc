//! What one sidecar does during and after an outage of its store.

use crate::{stores::*, support::*};

/// A slow machine may hit these timeouts, so tests retry any request that should succeed.
fn with_short_timeouts(platform: &Platform) -> Settings {
    platform
        .settings()
        .set("SIDECAR_TIMEOUT", "500ms")
        .set("SIDECAR_MAX_STALENESS", "200ms")
}

#[test]
fn it_starts_and_proxies_with_any_store_down_and_then_recovers() {
    let platform = Platform::start();
    let upstream = Mock::start(None, |_| json_response(200, &"upstream".into()));
    let redis = Redis::start();
    let dynamodb = DynamoDb::start();
    let cluster = Cluster::start();
    let group = Sentinels::start();
    let relays = [
        redis.port,
        cluster.nodes[0].port,
        group.sentinels[0].port,
        dynamodb.port,
    ]
    .map(|port| Relay::start(port, None));
    let settings = platform
        .settings()
        .set("SIDECAR_UPSTREAM_URL", &upstream.url);
    let stores = [
        (settings.clone().on(&relays[0].url("redis")), "tracking"),
        (
            settings.clone().on(&relays[1].url("redis-cluster")),
            "tracking",
        ),
        (
            settings
                .clone()
                .on(&(relays[2].url("redis-sentinel") + "?sentinelServiceName=main")),
            "tracking",
        ),
        (settings.on_dynamodb(&relays[3].url("http")), "timed"),
    ];
    for (relay, (settings, cache_mode)) in relays.iter().zip(stores) {
        relay.inject_fault(NetworkFault::Refuse, FaultScope::All);
        let sidecar = settings.start();
        sidecar.wait_for_dependency("store", "down");
        sidecar.ops_page("/readyz").expect(200);
        sidecar
            .call("GET", "/api/policy/v1/info")
            .send()
            .expect(200);
        assert_all_refused(&sidecar);

        relay.clear_fault();
        sidecar.wait_for_dependency("store", "up");
        sidecar.wait_for_cache_mode(cache_mode);
        sidecar.get(USER).expect(404);
    }
}

#[test]
fn a_write_refused_while_redis_was_down_never_appears() {
    let platform = Platform::start();
    let mut redis = Redis::start();
    let sidecar = with_short_timeouts(&platform).on(&redis.url()).start();
    wait_for_status(&sidecar, 404);
    redis.stop();
    sidecar.put(USER, country("US")).expect(503);
    redis.restart();
    wait_for_status(&sidecar, 404);
    assert_eq!(redis.calls().get("set"), None);
}

#[test]
fn a_write_lost_in_the_network_is_not_sent_again() {
    let platform = Platform::start();
    let redis = Redis::start();
    let relay = Relay::start(redis.port, None);
    let sidecar = with_short_timeouts(&platform)
        .on(&relay.url("redis"))
        .start();
    wait_for_status(&sidecar, 404);
    relay.inject_fault(NetworkFault::BlackHole, FaultScope::All);
    relay.silence_open_connections();
    sidecar.put(USER, country("US")).expect(503);
    relay.clear_fault();
    wait_for_status(&sidecar, 404);
    assert_eq!(redis.calls().get("set"), None);
}

#[test]
fn a_write_whose_reply_was_lost_is_503_and_leaves_no_old_copy() {
    let platform = Platform::start();
    let redis = Redis::start_without(&["HELLO"]);
    let relay = Relay::start(redis.port, None);
    let sidecar = platform
        .settings()
        .on(&relay.url("redis"))
        .set("SIDECAR_MAX_STALENESS", "1h")
        .start();
    sidecar.put_country(USER, "US");
    assert_eq!(sidecar.get(USER).country(), "US");

    relay.inject_fault(HOLD, FaultScope::All);
    std::thread::scope(|threads| {
        threads.spawn(|| sidecar.put(USER, country("CA")).expect(503));
        eventually("the write applies", || {
            redis.cli(&["GET", &stored_key(USER)]).contains("CA")
        });
        relay.inject_fault(NetworkFault::Refuse, FaultScope::All);
    });
    relay.clear_fault();
    assert_eq!(wait_for_status(&sidecar, 200).country(), "CA");
    assert_eq!(redis.calls()["set"], 2);
}

#[test]
fn a_read_whose_connection_is_killed_is_retried_on_a_new_one() {
    let platform = Platform::start();
    let redis = Redis::start();
    let sidecar = platform
        .settings()
        .on(&redis.url())
        .set("SIDECAR_MAX_STALENESS", "0")
        .start();
    sidecar.put_country(USER, "US");
    for _ in 0..3 {
        redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
        assert_eq!(sidecar.get(USER).country(), "US");
    }
}

#[test]
fn an_outage_logs_its_start_and_its_end_only() {
    let platform = Platform::start();
    let mut redis = Redis::start();
    let sidecar = platform.settings().on(&redis.url()).start();
    let token = platform.token(USER);
    sidecar.read_own(&token).expect(404);
    sidecar.wait_for_cache_mode("tracking");
    let lines_before = sidecar.process.output().lines().count();

    redis.stop();
    sidecar.wait_for_dependency("store", "down");
    for _ in 0..50 {
        sidecar.read_own(&token).expect(503);
    }
    redis.restart();
    sidecar.wait_for_dependency("store", "up");
    sidecar.wait_for_cache_mode("tracking");

    let output = sidecar.process.output();
    let lines: Vec<_> = output
        .lines()
        .skip(lines_before)
        .filter(|line| line.contains("edis"))
        .collect();
    let is_start_and_end = matches!(lines[..], [start, end] if start.contains("is down") && end.contains("is up again"));
    assert!(
        is_start_and_end && output.lines().count() < lines_before + 5,
        "{output}"
    );
}

#[test]
fn a_pod_with_no_requests_notices_that_an_outage_has_ended() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let relay = Relay::start(dynamodb.port, None);
    let sidecar = platform.settings().on_dynamodb(&relay.url("http")).start();
    sidecar.wait_for_dependency("store", "up");
    relay.inject_fault(NetworkFault::Refuse, FaultScope::All);
    sidecar.get(USER).expect(503);
    sidecar.wait_for_dependency("store", "down");
    relay.clear_fault();
    sidecar.wait_for_dependency("store", "up");
}

#[test]
fn a_cluster_primary_that_hangs_is_replaced_by_its_replica() {
    let platform = Platform::start();
    let mut cluster = Cluster::start();
    let primary = cluster.owner_of(&stored_key(USER));
    let replica = cluster.add_replica_of(primary);
    let primary = &cluster.nodes[primary];
    let replica = &cluster.nodes[replica];
    let sidecar = with_short_timeouts(&platform)
        .on(&format!("redis-cluster://{}", primary.address()))
        .start();
    write_by_hand(primary, "US");
    sidecar.wait_for_cache_mode("tracking");
    assert_eq!(wait_for_status(&sidecar, 200).country(), "US");
    primary.wait_for_replica(replica);

    primary.process.signal(Signal::STOP);
    replica.ok("CLUSTER FAILOVER TAKEOVER");
    write_by_hand(replica, "CA");
    wait_for_country(&sidecar, "CA");
    sidecar.wait_for_cache_mode("tracking");
}

#[test]
fn the_sentinel_with_the_newest_epoch_wins_over_unresponsive_and_outdated_ones() {
    let platform = Platform::start();
    let mut group = Sentinels::start();
    let outdated = Redis::start_with(&["--sentinel"]);
    let wrong_primary = Redis::start();
    outdated.ok(&format!(
        "SENTINEL MONITOR main 127.0.0.1 {} 2",
        wrong_primary.port
    ));
    group.fail_over();
    group.sentinels[0].process.signal(Signal::STOP);
    write_by_hand(&wrong_primary, "US");
    write_by_hand(&group.primary, "CA");

    let sidecar = with_short_timeouts(&platform)
        .on(&format!("{}&node={}", group.url(), outdated.address()))
        .start();
    wait_for_country(&sidecar, "CA");
}
