//! Tests of key rotation, and of issuers that are down or send `Retry-After`.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Response;

use super::VERIFIED;
use crate::support::*;

fn request_count(platform: &Platform, path: &str) -> usize {
    let requests = platform.issuer.requests();
    requests.iter().filter(|it| it.uri() == path).count()
}

fn throttle(platform: &Platform, path: &'static str, retry_after: &str) {
    let reply = Response::builder().status(429);
    let reply = reply.header("retry-after", retry_after).body(Bytes::new());
    let replies = &mut platform.state.lock().issuer_overrides;
    replies.insert(path, reply.unwrap());
}

#[test]
fn a_new_key_is_fetched_on_first_use_and_a_withdrawn_one_invalidates_its_tokens() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.wait_for_dependency("issuer", "up");
    let old_token = platform.token("ana");
    sidecar.read_own(&old_token).expect(VERIFIED);

    let new_key = SigningKey::new("ES256");
    platform.state.lock().keys = vec![new_key.jwk()];
    sidecar
        .read_own(&new_key.sign(&platform.claims("ana")))
        .expect(VERIFIED);
    sidecar.read_own(&old_token).expect(401);
}

#[test]
fn an_empty_key_set_withdraws_every_key() {
    let platform = Platform::start();
    let (sidecar, token) = (platform.settings().start(), platform.token("ana"));
    sidecar.read_own(&token).expect(VERIFIED);
    platform.state.lock().keys.clear();
    let unknown = SigningKey::new("EdDSA").sign(&platform.claims("ana"));
    eventually("the keys are refreshed", || {
        sidecar.read_own(&unknown).status == 503
    });
    sidecar.read_own(&token).expect(503);
}

#[test]
fn unknown_keys_cause_one_refresh_in_five_seconds() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.wait_for_dependency("issuer", "up");
    let began = Instant::now();
    for _ in 0..30 {
        sidecar
            .read_own(&SigningKey::new("EdDSA").sign(&platform.claims("ana")))
            .expect(401);
    }
    let refreshes = request_count(&platform, "/keys") as u64 - 1;
    assert!(
        (1..=1 + began.elapsed().as_secs() / 5).contains(&refreshes),
        "{refreshes}"
    );
}

#[test]
fn an_issuer_outage_is_503_and_the_cached_keys_stay_in_use() {
    let platform = Platform::start();
    platform.issuer.stop();
    let sidecar = platform.settings().start();
    sidecar.ops_page("/readyz").expect(200);
    sidecar.read_own(&platform.token("ana")).expect(503);

    platform.issuer.resume();
    sidecar.wait_for_dependency("issuer", "up");
    platform.issuer.stop();
    let unknown = SigningKey::new("EdDSA").sign(&platform.claims("ana"));
    eventually("a refresh fails", || {
        sidecar.read_own(&unknown).status == 503
    });
    sidecar
        .read_own(&platform.token("never seen before"))
        .expect(VERIFIED);

    platform.issuer.resume();
    sidecar.wait_for_dependency("issuer", "up");
    sidecar.read_own(&unknown).expect(401);
}

#[test]
fn a_new_key_under_the_old_id_is_fetched_on_first_use() {
    let platform = Platform::start();
    let [old, mut new] = ["ES256"; 2].map(SigningKey::new);
    new.id = old.id.clone();
    platform.state.lock().keys = vec![old.jwk()];
    let (sidecar, claims) = (platform.settings().start(), platform.claims("ana"));
    sidecar.wait_for_dependency("issuer", "up");
    let old_token = old.sign(&claims);
    sidecar.read_own(&old_token).expect(VERIFIED);

    platform.state.lock().keys = vec![new.jwk()];
    sidecar.read_own(&new.sign(&claims)).expect(VERIFIED);
    sidecar.read_own(&old_token).expect(401);
}

#[test]
fn throttled_discovery_does_not_block_a_key_rotation() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.wait_for_dependency("issuer", "up");
    throttle(&platform, DISCOVERY_PATH, "200");
    for _ in 0..2 {
        let key = SigningKey::new("ES256");
        platform.state.lock().keys.push(key.jwk());
        let token = key.sign(&platform.claims("ana"));
        eventually("the key is fetched", || {
            sidecar.read_own(&token).status == VERIFIED
        });
    }
    assert_eq!(request_count(&platform, DISCOVERY_PATH), 2);
}

#[test]
fn an_issuers_retry_after_is_obeyed() {
    for path in [DISCOVERY_PATH, "/keys"] {
        let (platform, began) = (Platform::start(), Instant::now());
        throttle(&platform, path, "7");
        let (sidecar, token) = (platform.settings().start(), platform.token("ana"));
        sidecar.wait_for_dependency("issuer", "down");
        platform.state.lock().issuer_overrides.clear();
        eventually("the keys are fetched", || {
            let status = sidecar.read_own(&token).status;
            assert_ne!(status, 401);
            status == VERIFIED
        });
        assert!(began.elapsed() >= Duration::from_secs(7), "{path}");
    }
}

#[test]
fn bad_tokens_on_the_service_listener_do_not_delay_a_new_key_on_the_local_one() {
    let platform = Platform::start();
    let sidecar = platform
        .settings()
        .set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0")
        .start();
    sidecar.wait_for_dependency("issuer", "up");
    let key = SigningKey::new("ES256");
    let token = key.sign(&platform.claims("ana"));
    let read = call(
        "GET",
        &format!("http://{}{USER_PATH}", sidecar.service.unwrap()),
    );
    read.bearer(&token).partition(PARTITION).send().expect(401);
    platform.state.lock().keys.push(key.jwk());
    sidecar.read_own(&token).expect(VERIFIED);
}
