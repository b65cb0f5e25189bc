//! The sidecar's in-memory cache: which reads reach the store, and which changes invalidate it.

use std::{
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use super::*;

/// A sidecar that reaches Redis through a relay, which can delay or cut its connections.
struct Pod {
    sidecar: Sidecar,
    relay: Relay,
    redis: Redis,
    platform: Platform,
}

impl Pod {
    fn start(max_staleness: &str) -> Self {
        let platform = Platform::start();
        let redis = Redis::start();
        let relay = Relay::start(redis.port, None);
        let settings = platform
            .settings()
            .on(&relay.url("redis"))
            .set("SIDECAR_CACHE_SIZE", "64KiB");
        let sidecar = settings.set("SIDECAR_MAX_STALENESS", max_staleness).start();
        sidecar.wait_for_dependency("store", "up");
        sidecar.wait_for_cache_mode(if max_staleness == "0" {
            "off"
        } else {
            "tracking"
        });
        redis.ok("CONFIG RESETSTAT");
        Self {
            sidecar,
            relay,
            redis,
            platform,
        }
    }

    fn misses(&self) -> f64 {
        self.sidecar
            .metric(r#"cache_lookups_total{result="miss"}"#)
            .unwrap()
    }
}

#[test]
fn with_tracking_repeated_reads_send_redis_only_heartbeats() {
    let pod = Pod::start("500ms");
    pod.sidecar.put_country(USER, "US");
    let [present, absent] = [USER, "nobody"].map(|user| pod.platform.token(user));
    // This retries, because on a slow machine a late heartbeat correctly causes a read. Without
    // tracking, it would never pass.
    eventually(
        "three times the max staleness passes with only heartbeats",
        || {
            pod.redis.ok("CONFIG RESETSTAT");
            let began = Instant::now();
            while began.elapsed() < Duration::from_millis(1500) {
                assert_eq!(pod.sidecar.read_own(&present).country(), "US");
                pod.sidecar.read_own(&absent).expect(404);
                sleep(Duration::from_millis(10));
            }
            pod.redis.calls().keys().eq(["config|resetstat", "hello"])
        },
    );
}

#[test]
fn with_the_cache_off_every_read_reaches_redis() {
    let pod = Pod::start("0");
    for _ in 0..5 {
        pod.sidecar.get(USER).expect(404);
    }
    assert_eq!(pod.redis.calls()["get"], 5);
}

#[test]
fn a_timed_cache_keeps_records_and_absences() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let sidecar = platform
        .settings()
        .on_dynamodb(&dynamodb.endpoint())
        .set("SIDECAR_MAX_STALENESS", "1h")
        .start();
    sidecar.put_country(USER, "US");
    let read_both = || (sidecar.get(USER).status, sidecar.get("nobody").status);
    assert_eq!(read_both(), (200, 404));
    drop(dynamodb);
    assert_eq!(read_both(), (200, 404));
}

#[test]
fn changes_made_directly_in_redis_invalidate_the_cache() {
    let pod = Pod::start("1h");
    let key = stored_key(USER);
    for (change, status) in [
        (vec!["DEL", &key], 404),
        (vec!["PEXPIRE", &key, "1"], 404),
        (vec!["RENAME", &key, "elsewhere"], 404),
        (vec!["PERSIST", &key], 503),
        (vec!["FLUSHALL"], 404),
        (vec!["FLUSHDB", "ASYNC"], 404),
    ] {
        let began = Instant::now();
        write_by_hand(&pod.redis, "US");
        wait_for_country(&pod.sidecar, "US");
        pod.redis.cli(&change);
        eventually(&format!("{change:?} shows"), || {
            pod.sidecar.get(USER).status == status
        });
        assert_invalidated(began);
    }
}

#[test]
fn losing_the_tracking_connection_empties_the_cache() {
    let pod = Pod::start("1h");
    pod.sidecar.get(USER).expect(404);
    assert_eq!(pod.sidecar.status()["cache"]["entries"], 1);
    pod.relay
        .inject_fault(NetworkFault::Refuse, FaultScope::Tracking);
    pod.sidecar.wait_for_cache_mode("timed");
    eventually("the cache is empty", || {
        pod.sidecar.status()["cache"]["entries"] == 0
    });
    pod.sidecar.get(USER).expect(404);
    pod.relay.clear_fault();
    pod.sidecar.wait_for_cache_mode("tracking");
}

#[test]
fn concurrent_misses_share_one_read() {
    let pod = Pod::start("1h");
    let before = pod.misses();
    pod.relay.inject_fault(HOLD, FaultScope::Commands);
    scope(|threads| {
        for _ in 0..10 {
            threads.spawn(|| pod.sidecar.get(USER).expect(404));
        }
        eventually("all have missed", || pod.misses() == before + 10.0);
        pod.relay.clear_fault();
    });
    assert_eq!(pod.redis.calls()["get"], 1);
}

#[test]
fn a_read_does_not_join_one_that_is_older_than_the_max_staleness() {
    let pod = Pod::start("200ms");
    write_by_hand(&pod.redis, "US");
    pod.relay.inject_fault(HOLD, FaultScope::All);
    scope(|threads| {
        threads.spawn(|| pod.sidecar.get(USER).expect(200));
        eventually("Redis has replied", || {
            pod.redis.calls().contains_key("get")
        });
        write_by_hand(&pod.redis, "CA");
        sleep(Duration::from_millis(200));
        let later = threads.spawn(|| pod.sidecar.get(USER).country());
        eventually("both have missed", || pod.misses() == 2.0);
        pod.relay.clear_fault();
        assert_eq!(later.join().unwrap(), "CA");
    });
}

#[test]
fn the_cache_stays_within_its_size() {
    let pod = Pod::start("1h");
    let record = |bytes| json!({"user_detail": {"a": "x".repeat(bytes)}}).to_string();
    let sizes = [4000; 50].into_iter().chain([100_000]);
    let users: Vec<_> = sizes
        .enumerate()
        .map(|(n, bytes)| (format!("user-{n}"), bytes))
        .collect();
    for (user, bytes) in &users {
        pod.sidecar.put(user, record(*bytes)).expect(201);
    }
    eventually("the cache fills", || {
        for (user, bytes) in &users {
            assert!(pod.sidecar.get(user).expect(200).body.len() > *bytes);
        }
        let held = pod.sidecar.status()["cache"]["bytes"].as_u64().unwrap();
        assert!(held <= 64 << 10, "{held}");
        held > 32 << 10
    });
}
