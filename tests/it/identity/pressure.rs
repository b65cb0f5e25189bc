//! Large tokens, malformed tokens and floods of tokens affect only the callers who send them.

use std::{net::SocketAddr, sync::Arc};

use parking_lot::RwLock;
use serde_json::{Value, json};

use super::{claims_with, without_issuer};
use crate::support::*;

/// Sends a self-read for each token, and returns once the sidecar has received them all. It handles
/// requests in order of arrival, so the response to one last request proves that.
fn begin_reads(address: SocketAddr, tokens: impl Iterator<Item = String>) -> Vec<RawConnection> {
    raise_open_file_limit();
    let begin = |headers: &[&str]| {
        let mut wire = RawConnection::connect(address);
        wire.send(request_head(&format!("GET {USER_PATH}"), headers));
        wire
    };
    let reads = tokens.map(|token| begin(&[&credentials(&token)])).collect();
    begin(&[]).message().expect(400);
    reads
}

fn authorization<B>(request: &http::Request<B>) -> &[u8] {
    let header = request.headers().get("authorization");
    header.map_or(b"", |value| value.as_bytes())
}

#[test]
fn large_tokens_that_wait_for_a_key_take_little_more_than_their_own_size() {
    let nested = (0..20).fold(json!(0), |inner, _| json!([inner]));
    let many = |item: Value, count| Value::from(vec![item; count]);
    let names = (0..4000).map(|number| (number.to_string(), json!("a")));
    for bulk in [
        json!({"roles": many(nested, 1050)}),
        json!({"aud": many(json!("a"), 11_000)}),
        Value::Object(names.collect()),
    ] {
        let platform = Platform::start();
        let settings = platform.settings().set("SIDECAR_OIDC_AUDIENCES", "*");
        let sidecar = settings.set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0").start();
        sidecar.wait_for_dependency("issuer", "up");
        let claims = claims_with(&platform, bulk);
        let before = sidecar.process.peak_mib();

        let issuer_lock = platform.state.lock();
        let tokens = (0..50).map(|_| SigningKey::new("EdDSA").sign(&claims));
        let mut reads = begin_reads(sidecar.service.unwrap(), tokens);
        drop(issuer_lock);
        for read in &mut reads {
            read.message().expect(401);
        }
        let growth = sidecar.process.peak_mib() - before;
        assert!(growth < 20, "{growth} MiB");
    }
}

#[test]
fn a_token_that_entitlements_cannot_read_is_401_and_no_outage() {
    for status in [400, 431, 500] {
        let entitlements = Mock::start(None, move |request| {
            let token = authorization(request);
            let is_readable = token.len() < 8192 && token.is_ascii();
            json_response(if is_readable { 401 } else { status }, &json!("no"))
        });
        let platform = Platform::start();
        let signed = claims_with(&platform, json!({"roles": "r".repeat(9000)}));
        for (settings, token) in [
            (without_issuer(&platform), "x".repeat(9000)),
            (without_issuer(&platform), "tök".into()),
            (platform.settings(), platform.key.sign(&signed)),
        ] {
            let sidecar = settings
                .set("ENTITLEMENTS_BASE_URL", &entitlements.url)
                .start();
            let delete = sidecar.call_on("DELETE", "ana").partition(PARTITION);
            let detail = delete.bearer(&token).send().expect(401).text();
            assert!(detail.contains("too long or malformed"), "{detail}");
            assert_eq!(
                sidecar.status()["dependencies"]["entitlements"]["state"],
                "up"
            );
        }
    }
}

#[test]
fn a_failure_on_an_unknown_token_is_503_and_an_outage_only_if_a_probe_fails_too() {
    let platform = Platform::start();
    for (with_token, without_token, state) in [
        (400, 401, "untried"),
        (500, 400, "untried"),
        (500, 500, "down"),
        (503, 401, "down"),
    ] {
        let entitlements = Mock::start(None, move |request| {
            let has_token = authorization(request).ends_with(b"a.b.c");
            json_response(
                if has_token { with_token } else { without_token },
                &json!("no"),
            )
        });
        let sidecar = without_issuer(&platform)
            .set("ENTITLEMENTS_BASE_URL", &entitlements.url)
            .start();
        sidecar.read_own("a.b.c").expect(503);
        assert_eq!(
            sidecar.status()["dependencies"]["entitlements"]["state"],
            state
        );
    }
}

/// Starts a mock Entitlements that blocks while the returned lock is held for writing. Requests
/// with the token `admin` are never blocked.
fn gated_entitlements() -> (Mock, Arc<RwLock<()>>) {
    let gate = Arc::new(RwLock::new(()));
    let held = gate.clone();
    let entitlements = Mock::start(None, move |request| {
        if authorization(request) != b"Bearer admin" {
            drop(held.read());
        }
        json_response(200, &json!({"memberEmail": "ana", "groups": []}))
    });
    (entitlements, gate)
}

#[test]
fn a_flood_of_unknown_tokens_does_not_delay_a_known_one() {
    let (entitlements, gate) = gated_entitlements();
    let settings =
        without_issuer(&Platform::start()).set("ENTITLEMENTS_BASE_URL", &entitlements.url);
    let sidecar = settings.set("SIDECAR_ENTITLEMENTS_CACHE_TIME", "0").start();
    sidecar.read_own("admin").expect(404);
    let _closed = gate.write();
    let _flood = begin_reads(sidecar.local, (0..600).map(|number| format!("t{number}")));
    sidecar.read_own("admin").expect(404);
}

#[test]
fn only_a_few_long_unknown_tokens_are_sent_to_entitlements_at_once() {
    let (entitlements, gate) = gated_entitlements();
    let settings =
        without_issuer(&Platform::start()).set("ENTITLEMENTS_BASE_URL", &entitlements.url);
    let sidecar = settings.start();
    let closed = gate.write();
    let mut reads = begin_reads(
        sidecar.local,
        (0..50).map(|number| format!("{number:060000}")),
    );
    sidecar.read_own("admin").expect(404);
    assert!(entitlements.requests().len() < 20);
    drop(closed);
    for read in &mut reads {
        read.message().expect(404);
    }
}

#[test]
fn an_outage_is_503_whatever_the_token() {
    let platform = Platform::start();
    let sidecar = without_issuer(&platform).start();
    for status in [400, 500] {
        platform.state.lock().entitlements_status = Some(status);
        sidecar.read_own(&"x".repeat(9000)).expect(503);
    }
}

/// The unit tests of `task::concurrency_limiter` cover how many calls succeed under overload.
#[test]
fn queued_calls_are_dropped_when_their_callers_disconnect() {
    const MAX_RUNNING: usize = 64;
    let (entitlements, gate) = gated_entitlements();
    let settings =
        without_issuer(&Platform::start()).set("ENTITLEMENTS_BASE_URL", &entitlements.url);
    let sidecar = settings.start();
    let closed = gate.write();

    let reads = begin_reads(sidecar.local, (0..200).map(|number| format!("t{number}")));
    eventually("every slot is taken", || {
        entitlements.requests().len() == MAX_RUNNING
    });
    drop(reads);
    eventually("the callers have left", || {
        sidecar.metric(r#"requests_total{outcome="cancelled"}"#) == Some(200.0)
    });
    drop(closed);
    sidecar.read_own("next").expect(404);
    assert_eq!(entitlements.requests().len(), MAX_RUNNING + 1);
}
