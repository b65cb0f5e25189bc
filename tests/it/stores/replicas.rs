//! With `SIDECAR_REPLICA_ACKS`, a write succeeds only once that many Redis replicas have it.

use super::{check::*, logins::*, *};

fn primary_with_replica(variant: &RedisVariant) -> (Redis, Redis) {
    let primary = variant.start(&[]);
    let replica = variant.start(&[]);
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    primary.wait_for_replica(&replica);
    (primary, replica)
}

fn with_one_ack(platform: &Platform, url: &str) -> Settings {
    platform.settings().on(url).set("SIDECAR_REPLICA_ACKS", "1")
}

#[test]
fn nothing_is_acknowledged_while_the_replica_is_frozen_and_reads_continue() {
    let platform = Platform::start();
    for variant in [RedisVariant::REDIS, RedisVariant::VALKEY] {
        let (primary, replica) = primary_with_replica(&variant);
        let settings = with_one_ack(&platform, &primary.url()).set("SIDECAR_MAX_STALENESS", "0");
        let short_timeout = settings.clone().set("SIDECAR_TIMEOUT", "500ms").start();
        let long_timeout = settings.start();
        long_timeout.put_country(USER, "US");
        assert_eq!(replica.cli(&["EXISTS", &stored_key(USER)]), "1");

        replica.process.signal(Signal::STOP);
        eventually("the primary alone has lost the record", || {
            short_timeout
                .delete(USER)
                .expect(503)
                .text()
                .contains("too few of the store's replicas")
                && primary.cli(&["EXISTS", &stored_key(USER)]) == "0"
        });
        // The replica still holds the record, so it is too early to say that there is none.
        short_timeout.delete(USER).expect(503);
        std::thread::scope(|threads| {
            let write = threads.spawn(|| long_timeout.put_country("other", "NO"));
            eventually("the write has applied", || {
                long_timeout.get("other").status == 200
            });
            assert!(!write.is_finished());
            replica.process.signal(Signal::CONT);
        });
        long_timeout.delete(USER).expect(404);
        assert_eq!(replica.cli(&["EXISTS", &stored_key(USER)]), "0");
    }
}

#[test]
fn the_404_of_a_compare_and_set_waits_for_the_replica() {
    let platform = Platform::start();
    for variant in [
        RedisVariant::REDIS,
        RedisVariant::REDIS_6,
        RedisVariant::VALKEY,
    ] {
        let (primary, replica) = primary_with_replica(&variant);
        let settings = with_one_ack(&platform, &primary.url()).set("SIDECAR_AUDIT_VALUES", "*");
        let short_timeout = settings.clone().set("SIDECAR_TIMEOUT", "500ms").start();
        let long_timeout = settings.start();
        let unreplicated = platform.settings().on(&primary.url()).start();
        // The last user keeps another override, so that their key is rewritten and not deleted.
        for path in [USER, "a/overrides/trip", "b/overrides/trip"] {
            suspend(&long_timeout, "b").expect(201);
            long_timeout.put(path, country("US")).expect(201);
            // Its next WAIT would return at once, if the delete gave it nothing to wait for.
            eventually("a write is replicated", || {
                short_timeout.put("other", country("US")).status == 201
            });
            replica.process.signal(Signal::STOP);
            unreplicated.delete(path).expect(200);
            short_timeout.delete(path).expect(503);
            replica.process.signal(Signal::CONT);
            long_timeout.delete(path).expect(404);
        }
    }
}

#[test]
fn a_delete_that_finds_nothing_is_acknowledged_on_a_cluster_whatever_the_id() {
    let platform = Platform::start();
    let mut cluster = Cluster::start();
    let users = [USER, "a}b", "{tag}", "{}"];
    let mut owners = users
        .map(|user| cluster.owner_of(&stored_key(user)))
        .to_vec();
    owners.sort();
    owners.dedup();
    for owner in owners {
        cluster.add_replica_of(owner);
    }
    let sidecar = with_one_ack(&platform, &cluster.url()).start();
    for user in users {
        sidecar
            .delete(&user.replace('{', "%7B").replace('}', "%7D"))
            .expect(404);
    }
}

#[test]
fn a_missing_wait_permission_is_named_and_reads_still_work() {
    let platform = Platform::start();
    let (primary, _replica) = primary_with_replica(&RedisVariant::REDIS);
    add_user(&primary, &["Every layout"]);
    let settings = with_one_ack(&platform, &with_login(&primary.url(), PASSWORD));
    let sidecar = settings.start();
    let error = sidecar.put(USER, country("US")).expect(503).text();
    assert!(error.contains("+wait"), "{error}");
    sidecar.get("other").expect(404);
    assert!(sidecar.process.logged("dependency", "store").is_empty());
    assert_finds(&settings, "FAULT", &["Grant the user +wait"]);

    add_user(&primary, &["`SIDECAR_REPLICA_ACKS`"]);
    sidecar.put_country(USER, "US");
    sidecar.delete("other").expect(404);
}

#[test]
fn redis_settings_are_rejected_where_they_would_do_nothing() {
    let platform = Platform::start();
    let certificate = CertificateAuthority::new().issue();
    let with_certificate = platform
        .settings()
        .on("redis://127.0.0.1:1")
        .set("SIDECAR_STORE_TLS_CERT", &certificate.chain)
        .set("SIDECAR_STORE_TLS_KEY", &certificate.key);
    for (settings, cause) in [
        (with_one_ack(&platform, "memory://"), "only Redis"),
        (with_certificate, "rediss"),
    ] {
        let (code, output) = settings.run("check", &[]);
        assert!(code == 1 && output.contains(cause), "{output}");
    }
}

#[test]
fn concurrent_writes_share_one_wait_command_and_fail_for_the_same_cause() {
    const WRITES: usize = 20;
    let platform = Platform::start();
    let (primary, replica) = primary_with_replica(&RedisVariant::REDIS);
    let settings = with_one_ack(&platform, &primary.url());
    let long_timeout = settings.start();
    let short_timeout = settings.set("SIDECAR_TIMEOUT", "3s").start();
    let begin_writes = |sidecar: &Sidecar| {
        let body = country("US");
        let length = format!("Content-Length: {}", body.len());
        let head = request_head(
            &format!("PUT {USER_PATH}/{USER}"),
            &[&credentials(&platform.admin_token), &length],
        );
        [(); WRITES].map(|()| {
            let mut wire = RawConnection::connect(sidecar.local);
            wire.send(head.clone() + &body);
            wire
        })
    };
    long_timeout.put_country(USER, "US");
    eventually("a write succeeds", || {
        short_timeout.put(USER, country("US")).status == 201
    });
    replica.process.signal(Signal::STOP);
    let mut blocked = begin_writes(&long_timeout);
    let waits = || primary.calls()["wait"];
    for write in &mut begin_writes(&short_timeout) {
        assert!(write.message().expect(503).detail().contains("replicas"));
    }
    assert!(
        short_timeout
            .process
            .logged("dependency", "store")
            .is_empty()
    );

    let before = waits();
    replica.process.signal(Signal::CONT);
    for write in &mut blocked {
        write.message().expect(201);
    }
    assert!(waits() - before < WRITES as u64 / 2);
}
