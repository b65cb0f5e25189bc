//! The running sidecar reports keys that Redis evicts or loses.

use super::{logins::*, *};

const LOSSES: &str = "store_data_losses_total";
const EVICTIONS: &str = "store_evicted_keys_total";

/// Waits until a sidecar that is connected has read the server's `INFO` again.
fn wait_for_sample(redis: &Redis) {
    redis.ok("CONFIG RESETSTAT");
    // Each look at the count is an INFO too.
    let mut looks = 0;
    eventually("the sidecar reads INFO", || {
        looks += 1;
        redis
            .calls()
            .get("info")
            .is_some_and(|&calls| calls > looks)
    });
}

#[track_caller]
fn wait_for_losses(sidecar: &Sidecar, count: u8) {
    eventually("the loss is counted and logged", || {
        let logged = sidecar
            .process
            .output()
            .matches("Redis has lost its keys")
            .count();
        sidecar.metric(LOSSES) == Some(count.into()) && logged == usize::from(count)
    });
}

#[test]
fn evictions_are_reported_with_the_documented_rights() {
    let platform = Platform::start();
    let redis = Redis::start_with(&["--maxmemory", "4mb", "--maxmemory-policy", "allkeys-lru"]);
    add_user(&redis, &["Every layout", "Reports of lost keys"]);
    let sidecar = platform
        .settings()
        .on(&with_login(&redis.url(), PASSWORD))
        .start();
    sidecar.wait_for_cache_mode("tracking");
    assert_eq!(sidecar.metric(EVICTIONS), Some(0.0));
    let detail = json!({"padding": "x".repeat(1000)});
    for users in numbered_users(5000).chunks(100) {
        sidecar.put_many(users, &detail);
    }
    eventually("the evictions are counted and logged", || {
        sidecar.metric(EVICTIONS) > Some(0.0)
            && sidecar.process.output().contains("Redis is evicting keys")
    });
    assert_eq!(sidecar.metric(LOSSES), Some(0.0));
}

#[test]
fn an_empty_restart_and_a_flush_are_reported() {
    let platform = Platform::start();
    for variant in [RedisVariant::REDIS_6, RedisVariant::VALKEY] {
        let mut redis = variant.start(&[]);
        let sidecar = platform.settings().on(&redis.url()).start();
        sidecar.put_country(USER, "US");
        redis.restart();
        wait_for_losses(&sidecar, 1);
        eventually("a record is written", || {
            sidecar.put(USER, country("US")).status != 503
        });
        redis.ok("FLUSHALL");
        wait_for_losses(&sidecar, 2);
    }
}

#[test]
fn a_restart_that_keeps_the_keys_and_a_delete_are_not_reported() {
    let platform = Platform::start();
    let mut redis = Redis::start();
    write_by_hand(&redis, "US");
    redis.ok("SAVE");
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.wait_for_cache_mode("tracking");
    redis.restart();
    wait_for_sample(&redis);
    eventually("the record is deleted", || {
        sidecar.delete(USER).status == 200
    });
    // The second sample shows that the first has been compared.
    wait_for_sample(&redis);
    wait_for_sample(&redis);
    assert_eq!(sidecar.metric(LOSSES), Some(0.0));
}

#[test]
fn a_flush_is_reported_although_writes_have_resumed() {
    let platform = Platform::start();
    let redis = Redis::start();
    write_by_hand(&redis, "US");
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.wait_for_cache_mode("tracking");
    wait_for_sample(&redis);
    redis.ok("FLUSHALL");
    write_by_hand(&redis, "US");
    wait_for_losses(&sidecar, 1);
}

#[test]
fn a_restart_of_an_empty_database_is_not_reported() {
    let platform = Platform::start();
    let mut redis = Redis::start();
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.wait_for_cache_mode("tracking");
    sidecar.put_country(USER, "US");
    sidecar.delete(USER).expect(200);
    wait_for_sample(&redis);
    wait_for_sample(&redis);
    redis.restart();
    wait_for_sample(&redis);
    wait_for_sample(&redis);
    assert_eq!(sidecar.metric(LOSSES), Some(0.0));
}

#[test]
fn keys_that_expire_during_a_restart_are_not_reported() {
    let platform = Platform::start();
    let mut redis = Redis::start();
    redis.ok("SET brief 1 EX 4");
    let expired = std::time::Instant::now() + std::time::Duration::from_secs(4);
    redis.ok("SAVE");
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.wait_for_cache_mode("tracking");
    redis.stop();
    eventually("the key expires", || std::time::Instant::now() > expired);
    redis.restart();
    wait_for_sample(&redis);
    wait_for_sample(&redis);
    assert_eq!(sidecar.metric(LOSSES), Some(0.0));
}

#[test]
fn a_flush_of_one_cluster_node_is_reported_once() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    let sidecar = platform.settings().on(&cluster.url()).start();
    sidecar.put_many(&numbered_users(30), &json!({}));
    sidecar.wait_for_cache_mode("tracking");
    wait_for_sample(&cluster.nodes[1]);
    cluster.nodes[1].ok("FLUSHDB");
    wait_for_losses(&sidecar, 1);
}

#[test]
fn a_failover_to_an_empty_replica_is_reported() {
    let platform = Platform::start();
    let mut group = Sentinels::start();
    group.wait_until_replica_is_known();
    group.primary.cut_off(&group.replica);
    write_by_hand(&group.primary, "US");
    let sidecar = platform.settings().on(&group.url()).start();
    sidecar.wait_for_cache_mode("tracking");
    group.fail_over();
    wait_for_losses(&sidecar, 1);
}

#[test]
fn without_info_the_log_says_what_is_not_reported() {
    let platform = Platform::start();
    let redis = Redis::start();
    add_user(&redis, &["Every layout"]);
    let sidecar = platform
        .settings()
        .on(&with_login(&redis.url(), PASSWORD))
        .start();
    sidecar.put_country(USER, "US");
    eventually("the log names the permission", || {
        sidecar.process.output().contains("without +info, keys")
    });
}
