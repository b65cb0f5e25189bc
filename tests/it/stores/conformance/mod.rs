//! Runs one suite of scenarios on every kind of store, with the near cache on and off.

mod admin;
mod audited;
mod override_races;
mod overrides;
mod races;
mod records;

use std::thread::{Builder, scope};

use super::{logins::*, tls::MutualTls};
use crate::support::*;

/// `store` points the settings at the store, and `cache_mode` is what `/status` must then report.
fn conforms(cache_mode: &str, store: impl Fn(Settings) -> Settings) {
    let platform = &Platform::start();
    let pod = |staleness, mode: &str, prefix: &str| {
        let audit_values = if prefix == "audited" { "*" } else { "" };
        let settings = store(platform.settings()).set("SIDECAR_MAX_STALENESS", staleness);
        let settings = settings.set("SIDECAR_AUDIT_VALUES", audit_values);
        let sidecar = settings.set("SIDECAR_KEY_PREFIX", prefix).start();
        sidecar.wait_for_cache_mode(mode);
        sidecar
    };
    // The memory store cannot be shared between pods.
    let is_shared = !store(platform.settings()).is_in_memory();
    let count = if is_shared { 3 } else { 1 };
    let racers: Vec<_> = (0..count)
        .map(|_| pod("1s", cache_mode, "racing"))
        .collect();
    let audited = pod("1s", cache_mode, "audited");
    scope(|threads| {
        let named = |name: &str| Builder::new().name(name.into());
        for (staleness, mode) in [("1s", cache_mode), ("0s", "off")] {
            let sidecar = pod(staleness, mode, mode);
            let scenarios = admin::SUITE.iter().chain(&records::SUITE);
            let scenarios = scenarios.chain(&overrides::SUITE);
            let run = move || scenarios.for_each(|scenario| scenario(&sidecar, platform));
            named(mode).spawn_scoped(threads, run).unwrap();
        }
        let audit = move || {
            audited::SUITE
                .iter()
                .for_each(|scenario| scenario(&audited))
        };
        named("audited").spawn_scoped(threads, audit).unwrap();
        let races = races::SUITE.iter().chain(&override_races::SUITE);
        let race = || races.for_each(|race| race(&racers));
        named("racing").spawn_scoped(threads, race).unwrap();
    });
}

#[test]
fn memory() {
    conforms("timed", |settings| settings.on("memory://"));
}

#[test]
fn redis() {
    let redis = Redis::start();
    conforms("tracking", |settings| settings.on(&redis.url()));
}

#[test]
fn redis_with_no_resp3() {
    let redis = Redis::start_without(&["HELLO", "CLIENT", "ROLE", "INFO"]);
    conforms("timed", |settings| settings.on(&redis.url()));
}

#[test]
fn redis_over_tls() {
    let authority = CertificateAuthority::new();
    let (_redis, url) = Redis::start_with_tls(&authority.issue());
    conforms("tracking", |settings| {
        settings.on(&url).set("SIDECAR_CA_FILE", &authority.file)
    });
}

#[test]
fn sentinel() {
    let group = Sentinels::start();
    conforms("tracking", |settings| settings.on(&group.url()));
}

#[test]
fn cluster() {
    let cluster = Cluster::start();
    conforms("tracking", |settings| settings.on(&cluster.url()));
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| node.cli(&["DBSIZE"]) != "0")
    );
}

#[test]
fn redis_6() {
    let redis = RedisVariant::REDIS_6.start(&[]);
    conforms("tracking", |settings| settings.on(&redis.url()));
}

#[test]
fn redis_6_with_the_least_rights() {
    let redis = RedisVariant::REDIS_6.start(&[]);
    add_user(
        &redis,
        &["Every layout", "The list of users", "PATCH and `If-Match`"],
    );
    // The suite uses key prefixes that the documented rules do not cover.
    redis.ok("ACL SETUSER sidecar ~timed:* ~off:* ~racing:* ~audited:*");
    conforms("timed", |settings| {
        settings.on(&with_login(&redis.url(), PASSWORD))
    });
}

#[test]
fn valkey() {
    let valkey = RedisVariant::VALKEY.start(&[]);
    conforms("tracking", |settings| settings.on(&valkey.url()));
}

#[test]
fn valkey_with_sentinel_and_a_replicas_acknowledgement() {
    let group = Sentinels::of(&RedisVariant::VALKEY);
    conforms("tracking", |settings| {
        settings.on(&group.url()).set("SIDECAR_REPLICA_ACKS", "1")
    });
}

#[test]
fn valkey_cluster() {
    let cluster = Cluster::of(&RedisVariant::VALKEY);
    conforms("tracking", |settings| settings.on(&cluster.url()));
}

#[test]
fn sentinel_over_tls() {
    let tls = MutualTls::new();
    let group = Sentinels::of(&tls.variant());
    conforms("tracking", |settings| {
        tls.trusted_by(settings).on(&group.url())
    });
}

#[test]
fn cluster_over_tls() {
    let tls = MutualTls::new();
    let cluster = Cluster::of(&tls.variant());
    conforms("tracking", |settings| {
        tls.trusted_by(settings).on(&cluster.url())
    });
}

#[test]
fn dynamodb() {
    let dynamodb = DynamoDb::start();
    conforms("timed", |settings| {
        settings.on_dynamodb(&dynamodb.endpoint())
    });
}
