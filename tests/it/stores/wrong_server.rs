//! Redis addresses that reach a replica, or a different server on each connection.

use std::time::{Duration, Instant};

use super::{check::*, logins::*, *};

fn url_of(balancer: &Balancer) -> String {
    format!("redis://{}", balancer.address)
}

/// Makes the server a replica of a primary that does not exist, so that it keeps its old records.
fn demote(redis: &Redis) {
    redis.ok(&format!("REPLICAOF 127.0.0.1 {}", free_port()));
}

#[test]
fn on_redis_6_a_demoted_primary_is_detected_with_minimum_permissions() {
    let platform = Platform::start();
    let [old, new] = [(); 2].map(|()| RedisVariant::REDIS_6.start(&[]));
    for redis in [&old, &new] {
        add_user(redis, &["Every layout"]);
    }
    let service = Balancer::start(&[old.port]);
    let sidecar = platform
        .settings()
        .on(&with_login(&url_of(&service), PASSWORD))
        .start();
    sidecar.put_country(USER, "US");
    old.ok("CONFIG SET maxmemory 1");
    sidecar.delete("other").expect(404);
    assert_eq!(sidecar.get(USER).country(), "US");

    demote(&old);
    wait_for_store_error(&sidecar, "it is a replica");
    assert_all_refused(&sidecar);
    write_by_hand(&new, "CA");
    service.point_at(new.port);
    assert_eq!(wait_for_status(&sidecar, 200).country(), "CA");
    sidecar.put_country(USER, "NO");
}

#[test]
fn a_write_that_a_replica_rejects_causes_a_reconnect() {
    let platform = Platform::start();
    let old = Redis::start();
    let new = Redis::start();
    let service = Balancer::start(&[old.port]);
    let sidecar = platform
        .settings()
        .on(&url_of(&service))
        .set("SIDECAR_MAX_STALENESS", "1h")
        .start();
    sidecar.put_country(USER, "US");
    service.point_at(new.port);
    demote(&old);
    sidecar.put(USER, country("CA"));
    sidecar.put_country(USER, "NO");
    assert_eq!(sidecar.get(USER).country(), "NO");
}

#[test]
fn tracking_on_one_cluster_node_does_not_cover_another() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    let owner = cluster.owner_of(&stored_key(USER));
    // A lookup reads the partition's marker too, so the same node must own it.
    if cluster.owner_of(MARKER_KEY) != owner {
        cluster.finish_migration(&cluster.begin_migration(MARKER_KEY, owner));
    }
    let [owner, other] = [owner, (owner + 1) % 3].map(|node| &cluster.nodes[node]);
    write_by_hand(owner, "US");
    let service = Balancer::start(&[owner.port, other.port]);
    let sidecar = platform
        .settings()
        .on(&url_of(&service))
        .set("SIDECAR_MAX_STALENESS", "200ms")
        .start();
    eventually("tracking has been tried", || {
        let cache = &sidecar.status()["cache"];
        cache["mode"] == "tracking" || cache["reason"].to_string().contains("several primaries")
    });
    assert_eq!(sidecar.get(USER).country(), "US");
    owner.cli(&["DEL", &stored_key(USER)]);
    std::thread::sleep(Duration::from_millis(200));
    sidecar.get(USER).expect(404);
    assert_eq!(sidecar.status()["cache"]["mode"], "timed");
}

#[test]
fn a_whole_cluster_at_one_address_works_as_one_server() {
    let platform = Platform::start();
    let cluster = Cluster::start_unsharded();
    let settings = platform.settings().on(&cluster.nodes[0].url());
    let sidecar = settings.start();
    sidecar.wait_for_cache_mode("tracking");
    sidecar.put_country(USER, "US");
    assert_eq!(sidecar.get(USER).country(), "US");
    assert_clean(&settings);
}

#[test]
fn reads_writes_and_tracking_all_use_the_same_of_several_primaries() {
    let platform = Platform::start();
    for least_rights in [false, true] {
        let servers = [(); 3].map(|()| Redis::start());
        servers
            .iter()
            .for_each(|redis| add_user(redis, &["Every layout"]));
        let service = Balancer::start(&servers.each_ref().map(|redis| redis.port));
        let url = if least_rights {
            with_login(&url_of(&service), PASSWORD)
        } else {
            url_of(&service)
        };
        let sidecar = platform
            .settings()
            .on(&url)
            .set("SIDECAR_MAX_STALENESS", "1h")
            .start();
        sidecar.wait_for_cache_mode("tracking");
        sidecar.put_country(USER, "US");
        assert_eq!(sidecar.get(USER).country(), "US");
        assert_eq!(
            servers.each_ref().map(|redis| redis.cli(&["DBSIZE"])),
            ["1", "0", "0"]
        );

        let began = Instant::now();
        servers[0].cli(&["DEL", &stored_key(USER)]);
        eventually("the record is gone", || sidecar.get(USER).status == 404);
        assert_invalidated(began);
    }
}

#[test]
fn reads_reconnect_when_a_write_finds_a_new_primary_at_the_address() {
    let platform = Platform::start();
    let old = Redis::start();
    let new = Redis::start();
    write_by_hand(&old, "US");
    let service = Balancer::start(&[old.port]);
    let sidecar = platform.settings().on(&url_of(&service)).start();
    sidecar.wait_for_cache_mode("tracking");
    assert_eq!(sidecar.get(USER).country(), "US");
    service.point_at(new.port);
    sidecar.put(USER, country("CA")).expect(503);
    sidecar.put_country(USER, "CA");
    assert_eq!(sidecar.get(USER).country(), "CA");
    assert!(new.cli(&["GET", &stored_key(USER)]).contains("CA"));
}

#[test]
fn no_write_goes_to_a_server_that_may_differ_from_the_one_that_is_read() {
    let platform = Platform::start();
    let old = Redis::start();
    let new = Redis::start();
    for redis in [&old, &new] {
        add_user(redis, &["Every layout"]);
    }
    let service = Balancer::start(&[old.port]);
    let settings = platform
        .settings()
        .on(&with_login(&url_of(&service), PASSWORD));
    let sidecar = settings.set("SIDECAR_MAX_STALENESS", "0").start();
    sidecar.get(USER).expect(404);
    new.ok("CONFIG SET min-replicas-to-write 1");
    service.point_at(new.port);
    sidecar.put(USER, country("US"));
    new.ok("CONFIG SET min-replicas-to-write 0");
    eventually("a write succeeds", || {
        sidecar.put(USER, country("CA")).status == 201
    });
    assert_eq!(sidecar.get(USER).country(), "CA");
}

#[test]
fn writes_continue_while_new_connections_reach_only_replicas() {
    let platform = Platform::start();
    let mut cluster = Cluster::start_unsharded();
    let primary = Redis::start();
    let replica = Redis::start();
    demote(&replica);
    cluster.add_replica_of(0);
    for (primary, replica) in [(&primary, &replica), (&cluster.nodes[0], &cluster.nodes[1])] {
        let service = Balancer::start(&[primary.port]);
        let sidecar = platform.settings().on(&url_of(&service)).start();
        sidecar.wait_for_cache_mode("tracking");
        service.point_at(replica.port);
        sidecar.put_country(USER, "US");
        assert_eq!(sidecar.get(USER).country(), "US");
    }
}

#[test]
fn a_blocked_write_fails_when_the_primary_changes() {
    let platform = Platform::start();
    let old = Redis::start();
    let new = Redis::start();
    let sentinel = Redis::start_with(&["--sentinel"]);
    let monitor = |port| sentinel.ok(&format!("SENTINEL MONITOR main 127.0.0.1 {port} 1"));
    monitor(old.port);
    let url = sentinel.url_for("-sentinel") + "?sentinelServiceName=main";
    // The timeout and the pause both outlast the test, so only the change of primary can end the write.
    let sidecar = platform
        .settings()
        .on(&url)
        .set("SIDECAR_TIMEOUT", "5m")
        .start();
    sidecar.put_country(USER, "US");
    old.ok("CLIENT PAUSE 300000 WRITE");
    std::thread::scope(|threads| {
        let write = threads.spawn(|| sidecar.put(USER, country("CA")));
        eventually("the write is blocked", || {
            let clients = old.cli(&["CLIENT", "LIST"]);
            clients
                .lines()
                .any(|it| it.contains("flags=b") && it.contains("cmd=set"))
        });
        sentinel.ok("SENTINEL REMOVE main");
        monitor(new.port);
        write.join().unwrap().expect(503);
    });
}

#[test]
fn check_finds_several_primaries_at_one_address() {
    let servers = [(); 2].map(|()| Redis::start());
    let service = Balancer::start(&servers.each_ref().map(|redis| redis.port));
    let platform = Platform::start();
    let settings = platform.settings().on(&url_of(&service));
    assert_finds(&settings, "FAULT", &["several primaries"]);
    service.point_at(servers[0].port);
    assert_clean(&settings);
}
