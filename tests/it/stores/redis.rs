//! Redis in unusual states: without some commands, demoted, full, paused or cut off from Sentinel.

use super::*;

#[test]
fn a_private_ca_is_trusted_only_when_named() {
    let platform = Platform::start();
    let authority = CertificateAuthority::new();
    let other = CertificateAuthority::new();
    let (_redis, url) = Redis::start_with_tls(&authority.issue());
    let sidecar = platform
        .settings()
        .on(&url)
        .set("SIDECAR_CA_FILE", &other.file)
        .start();
    assert_all_refused(&sidecar);
    wait_for_store_error(&sidecar, "ertificate");
}

#[test]
fn records_go_to_the_named_database_and_are_tracked_there() {
    let platform = Platform::start();
    let redis = Redis::start();
    let sidecar = platform
        .settings()
        .on(&format!("{}/3", redis.url()))
        .set("SIDECAR_MAX_STALENESS", "1h")
        .start();
    sidecar.wait_for_cache_mode("tracking");
    sidecar.put_country(USER, "US");
    assert_eq!(sidecar.get(USER).country(), "US");
    assert_eq!(redis.cli(&["DBSIZE"]), "0");
    assert_eq!(redis.cli(&["-n", "3", "DEL", &stored_key(USER)]), "1");
    let began = std::time::Instant::now();
    eventually("the record is gone", || sidecar.get(USER).status == 404);
    assert_invalidated(began);
}

#[test]
fn prefixes_keep_environments_apart() {
    let platform = Platform::start();
    let redis = Redis::start();
    let [test, live] = ["osdu:test", "osdu:live"].map(|prefix| {
        platform
            .settings()
            .on(&redis.url())
            .set("SIDECAR_KEY_PREFIX", prefix)
            .start()
    });
    test.put_country(USER, "US");
    live.get(USER).expect(404);
    assert_eq!(redis.cli(&["KEYS", "*"]), format!("osdu:test:osdu:{USER}"));
}

#[test]
fn with_no_tracking_or_no_resp3_the_cache_is_timed_and_says_why() {
    let platform = Platform::start();
    for missing in ["CLIENT", "HELLO"] {
        let redis = Redis::start_without(&[missing]);
        let sidecar = platform
            .settings()
            .on(&redis.url())
            .set("SIDECAR_MAX_STALENESS", "200ms")
            .start();
        eventually("/status names the command", || {
            sidecar.status()["cache"]["reason"]
                .to_string()
                .contains(missing)
        });
        assert_eq!(sidecar.status()["cache"]["mode"], "timed");
        sidecar.get(USER).expect(404);
        write_by_hand(&redis, "CA");
        std::thread::sleep(std::time::Duration::from_millis(200));
        assert_eq!(sidecar.get(USER).country(), "CA");
        assert_eq!(
            sidecar
                .process
                .output()
                .matches("no Redis tracking")
                .count(),
            1
        );
    }
}

#[test]
fn a_replica_is_not_read_until_it_is_promoted() {
    let platform = Platform::start();
    for missing in [&[][..], &["HELLO"]] {
        let primary = Redis::start();
        let replica = Redis::start_without(missing);
        write_by_hand(&primary, "US");
        replica.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
        primary.wait_for_replica(&replica);
        let sidecar = platform.settings().on(&replica.url()).start();
        assert_all_refused(&sidecar);
        wait_for_store_error(&sidecar, "it is a replica");
        replica.ok("REPLICAOF NO ONE");
        assert_eq!(wait_for_status(&sidecar, 200).country(), "US");
    }
}

#[test]
fn a_demoted_primary_that_is_cut_off_is_no_longer_read() {
    let platform = Platform::start();
    let redis = Redis::start();
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.wait_for_cache_mode("tracking");
    sidecar.put_country(USER, "US");
    assert_eq!(sidecar.get(USER).country(), "US");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    redis.ok(&format!(
        "REPLICAOF 127.0.0.1 {}",
        silent.local_addr().unwrap().port()
    ));
    wait_for_store_error(&sidecar, "it is a replica");
    sidecar.get(USER).expect(503);
}

#[test]
fn a_full_server_refuses_writes_and_still_reads_and_deletes() {
    let platform = Platform::start();
    let redis = Redis::start();
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.put_country(USER, "US");
    redis.ok("CONFIG SET maxmemory 1");
    sidecar.put(USER, country("CA")).expect(503);
    assert_eq!(sidecar.get(USER).country(), "US");
    sidecar.delete(USER).expect(200);
    let dependencies = &sidecar.status()["dependencies"];
    assert_eq!(dependencies["store"]["state"], "up");
    let error = dependencies["store_writes"]["error"].to_string();
    assert!(error.contains("it has reached maxmemory"), "{error}");

    redis.ok("CONFIG SET maxmemory 0");
    sidecar.put_country(USER, "CA");
    for message in ["dependency is down", "dependency is up again"] {
        assert_eq!(sidecar.process.logged("message", message).len(), 1);
    }
}

#[test]
fn a_server_that_cannot_save_is_still_read_by_a_new_pod() {
    let platform = Platform::start();
    let redis = Redis::start_with(&["--save", "3600 1"]);
    write_by_hand(&redis, "US");
    std::fs::remove_dir_all(&redis.folder).unwrap();
    redis.cli(&["BGSAVE"]);
    eventually("a save has failed", || {
        redis.cli(&["PING"]).starts_with("MISCONF")
    });

    let settings = platform.settings().on(&redis.url());
    let sidecar = settings.start();
    assert_eq!(sidecar.get(USER).country(), "US");
    sidecar.put(USER, country("CA")).expect(503);
    assert_eq!(sidecar.status()["dependencies"]["store"]["state"], "up");
    check::assert_finds(
        &settings,
        "FAULT",
        &["MISCONF", "stop-writes-on-bgsave-error to no"],
    );
    redis.ok("CONFIG SET stop-writes-on-bgsave-error no");
    sidecar.put_country(USER, "CA");
}

#[test]
fn no_read_waits_behind_a_paused_write() {
    let platform = Platform::start();
    let redis = Redis::start();
    let sidecar = platform
        .settings()
        .on(&redis.url())
        .set("SIDECAR_MAX_STALENESS", "0")
        .start();
    sidecar.put_country(USER, "US");
    redis.ok("CLIENT PAUSE 120000 WRITE");
    std::thread::scope(|threads| {
        threads.spawn(|| sidecar.put_country(USER, "CA"));
        eventually("the write waits", || {
            redis
                .cli(&["INFO", "clients"])
                .contains("blocked_clients:1")
        });
        assert_eq!(sidecar.get(USER).country(), "US");
        redis.ok("CLIENT UNPAUSE");
    });
    assert_eq!(sidecar.get(USER).country(), "CA");
}

#[test]
fn an_error_reply_that_quotes_attributes_is_not_repeated() {
    let platform = Platform::start();
    let redis = Redis::start_without(&["SET"]);
    let sidecar = platform
        .settings()
        .on(&redis.url())
        .set("SIDECAR_LOG_LEVEL", "trace")
        .start();
    let reply = sidecar
        .put(USER, r#"{"user_detail": {"a": "classified"}}"#)
        .expect(503)
        .text();
    let output = reply + &all_output(&sidecar);
    assert!(
        output.contains("unknown command") && !output.contains("classified"),
        "{output}"
    );
}

#[test]
fn a_pod_that_reaches_no_sentinel_trusts_no_primary() {
    let platform = Platform::start();
    let mut group = Sentinels::start();
    let relay = Relay::start(group.sentinels[2].port, None);
    let url = relay.url("redis-sentinel") + "?sentinelServiceName=main";
    let settings = platform
        .settings()
        .set("SIDECAR_TIMEOUT", "2s")
        .set("SIDECAR_MAX_STALENESS", "500ms");
    let sidecar = settings.on(&url).start();
    write_by_hand(&group.primary, "US");
    sidecar.wait_for_cache_mode("tracking");
    wait_for_country(&sidecar, "US");

    relay.inject_fault(NetworkFault::BlackHole, FaultScope::All);
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_all_refused(&sidecar);
    wait_for_store_error(&sidecar, "Sentinel");

    group.fail_over();
    write_by_hand(&group.primary, "CA");
    relay.clear_fault();
    assert_eq!(wait_for_status(&sidecar, 200).country(), "CA");
}

#[test]
fn a_conditional_delete_succeeds_in_a_slot_that_is_migrating() {
    let platform = Platform::start();
    for variant in [RedisVariant::REDIS, RedisVariant::VALKEY] {
        let cluster = Cluster::of(&variant);
        let sidecar = platform.settings().on(&cluster.url()).start();
        sidecar.put_country(USER, "US");
        let key = stored_key(USER);
        cluster.begin_migration(&key, (cluster.owner_of(&key) + 1) % 3);
        // The record is first on the node that the slot is leaving, and then on the other.
        for _ in 0..2 {
            let patched = sidecar.patch(USER, country("NO")).expect(200);
            let delete = sidecar.as_admin("DELETE", USER);
            delete
                .header("if-match", patched.header("etag"))
                .send()
                .expect(200);
            sidecar.get(USER).expect(404);
            sidecar.put_country(USER, "US");
        }
    }
}
