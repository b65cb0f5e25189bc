//! Tests of the rights and user ids that come from the Entitlements service, and of their cache.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use serde_json::json;

use super::{claims_with, without_issuer};
use crate::support::*;

const BODY: &str = r#"{"user_detail": {"country_code": "US"}}"#;

#[test]
fn a_non_admin_is_403_even_on_their_own_id_or_with_forged_headers() {
    let platform = Platform::start();
    let token = platform.token("eve");
    let similar_groups = [
        "service.policy.user",
        "service.policy.admins",
        "x.service.policy.admin",
        "service.policy",
    ];
    platform.add_member(&token, PARTITION, "eve", &similar_groups);
    for settings in [platform.settings(), without_issuer(&platform)] {
        let sidecar = settings.start();
        for method in ["GET", "PUT", "DELETE"] {
            let call = sidecar
                .call_on(method, "eve")
                .partition(PARTITION)
                .bearer(&token)
                .body(BODY);
            call.header("x-user-id", ADMIN)
                .header("on-behalf-of", ADMIN)
                .send()
                .expect(403);
        }
        sidecar.get("eve").expect(404);
    }
    for request in platform.entitlements.requests() {
        let mut names: Vec<_> = request.headers().keys().map(|name| name.as_str()).collect();
        names.sort();
        assert_eq!(
            names,
            [
                "accept",
                "authorization",
                "correlation-id",
                "data-partition-id",
                "host",
                "user-agent"
            ]
        );
    }
}

#[test]
fn an_admin_of_one_partition_has_no_rights_in_another_under_concurrent_calls() {
    let platform = Platform::start();
    platform.add_member(&platform.admin_token, "other", ADMIN, &["users"]);
    platform.state.lock().entitlements_delay = Duration::from_millis(200);
    let sidecar = platform.settings().start();
    thread::scope(|scope| {
        for (partition, status) in
            [("osdu", 201), ("other", 403), ("OSDU", 201), ("Other", 403)].repeat(8)
        {
            let put = sidecar
                .call_on("PUT", "ana")
                .bearer(&platform.admin_token)
                .partition(partition)
                .body(BODY);
            scope.spawn(move || put.send().expect(status));
        }
    });
    assert_eq!(
        platform.entitlements.requests().len(),
        2,
        "concurrent misses share a call"
    );
    let read = |partition| {
        sidecar
            .call("GET", USER_PATH)
            .bearer(&platform.token("ana"))
            .partition(partition)
            .send()
    };
    assert_eq!((read("osdu").status, read("other").status), (200, 404));
}

#[test]
fn with_no_issuer_entitlements_verifies_opaque_tokens() {
    let platform = Platform::start();
    let sidecar = without_issuer(&platform).start();
    sidecar.put_country("ana@example.com", "NO");
    platform.add_member("opaque", PARTITION, "Ana@Example.com", &[]);
    platform.add_member("nameless", PARTITION, "", &[]);
    platform.add_member("outsider", "other", "ana@example.com", &[]);
    assert_eq!(sidecar.read_own("opaque").country(), "NO");
    sidecar.read_own("unknown").expect(401);
    sidecar.read_own("outsider").expect(403);
    sidecar.read_own("nameless").expect(503);
    assert!(platform.issuer.requests().is_empty());
}

#[test]
fn admin_and_reader_groups_are_configurable() {
    let platform = Platform::start();
    let settings = platform
        .settings()
        .set("SIDECAR_ADMIN_GROUPS", "ops, geo")
        .set("SIDECAR_READER_GROUPS", "viewers");
    let sidecar = settings.start();
    for (group, own_record, other_record) in [
        ("geo", 404, 404),
        ("viewers", 404, 403),
        (ADMIN_GROUP, 403, 403),
    ] {
        let token = platform.token(group);
        platform.add_member(&token, PARTITION, group, &[group]);
        sidecar.read_own(&token).expect(own_record);
        sidecar
            .call_on("GET", "ana")
            .partition(PARTITION)
            .bearer(&token)
            .send()
            .expect(other_record);
    }
}

#[test]
fn a_failing_entitlements_is_503_and_is_not_cached() {
    let platform = Platform::start();
    let sidecar = without_issuer(&platform).start();
    let expect_on_both_routes = |status| {
        sidecar.get("ana").expect(status);
        sidecar.read_own(&platform.admin_token).expect(status);
    };
    for status in [200, 204, 302, 400, 404, 429, 500] {
        platform.state.lock().entitlements_status = Some(status);
        expect_on_both_routes(503);
    }
    platform.state.lock().entitlements_status = None;
    platform.entitlements.stop();
    expect_on_both_routes(503);
    platform.entitlements.resume();
    expect_on_both_routes(404);
}

#[test]
fn a_late_response_is_503_and_still_fills_the_cache() {
    let platform = Platform::start();
    let sidecar = without_issuer(&platform)
        .set("SIDECAR_TIMEOUT", "300ms")
        .start();
    platform.add_member("opaque", PARTITION, "ana", &[]);
    // The mock Entitlements blocks while its state is locked.
    let lock = platform.state.lock();
    sidecar.read_own("opaque").expect(503);
    drop(lock);
    sidecar.wait_for_dependency("entitlements", "up");
    eventually("the response is cached", || {
        sidecar.read_own("opaque").status == 404
    });
    assert_eq!(platform.entitlements.requests().len(), 1);
}

#[test]
fn entitlements_is_not_blamed_for_time_that_the_issuer_used() {
    let platform = Platform::start();
    let keys = json!({"keys": [platform.key.jwk()]});
    // The sidecar starts with another key, so the request has to wait for the slow response.
    let is_first = AtomicBool::new(true);
    let other_keys = json!({"keys": [SigningKey::new("EdDSA").jwk()]});
    let slow_issuer = Mock::start(None, move |_| {
        if is_first.swap(false, Ordering::Relaxed) {
            return json_response(200, &other_keys);
        }
        thread::sleep(Duration::from_millis(3100));
        json_response(200, &keys)
    });
    let issuers = format!("{}={}", platform.issuer.url, slow_issuer.url);
    let settings = platform.settings().set("SIDECAR_OIDC_ISSUERS", issuers);
    let sidecar = settings.set("SIDECAR_TIMEOUT", "6s").start();
    sidecar.wait_for_dependency("issuer", "up");

    let _silent_entitlements = platform.state.lock();
    let detail = sidecar.get("ana").expect(503).text();
    assert!(detail.contains("the issuer's keys"), "{detail}");
    let dependencies = &sidecar.status()["dependencies"];
    assert_eq!(dependencies["entitlements"]["state"], "untried");

    // With the key in hand, Entitlements has the whole timeout.
    let detail = sidecar.get("ana").expect(503).text();
    assert!(detail.contains("Entitlements is unavailable"), "{detail}");
    assert_eq!(sidecar.status()["dependencies"]["issuer"]["state"], "up");
}

#[test]
fn a_response_is_cached_for_the_cache_time_and_never_past_the_tokens_expiry() {
    let platform = Platform::start();
    let (short_cache, long_cache) = ["3s", "1h"]
        .map(|time| {
            without_issuer(&platform)
                .set("SIDECAR_ENTITLEMENTS_CACHE_TIME", time)
                .start()
        })
        .into();
    let expiry = unix_now() + 4;
    let expiring = platform
        .key
        .sign(&claims_with(&platform, json!({"exp": expiry})));
    for token in ["opaque", &expiring] {
        platform.add_member(token, PARTITION, "ana", &[]);
        short_cache.read_own(token).expect(404);
        long_cache.read_own(token).expect(404);
    }
    platform.state.lock().members.clear();
    thread::sleep(Duration::from_secs(4));
    short_cache.read_own("opaque").expect(401);
    long_cache.read_own("opaque").expect(404);
    long_cache.read_own(&expiring).expect(401);
}

#[test]
fn a_three_megabyte_response_works() {
    let platform = Platform::start();
    let names: Vec<_> = (0..5000)
        .map(|n| format!("data.{n}.{}", "g".repeat(280)))
        .collect();
    let groups: Vec<_> = names
        .iter()
        .map(String::as_str)
        .chain([ADMIN_GROUP])
        .collect();
    platform.add_member(&platform.admin_token, PARTITION, ADMIN, &groups);
    assert!(
        platform
            .state
            .lock()
            .members
            .values()
            .all(|response| response.to_string().len() > 3_000_000)
    );
    platform.settings().start().put("ana", BODY).expect(201);
}
