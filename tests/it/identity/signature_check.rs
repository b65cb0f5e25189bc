//! With no issuer set, Entitlements is trusted with JWTs only once it has rejected a broken
//! signature.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use bytes::Bytes;
use http::Response;
use parking_lot::{Mutex, RwLock};
use serde_json::{Value, json};

use super::{
    VERIFIED, bearer_token, claims_with, groups_response, parsing_entitlements, unverified_claims,
    without_issuer,
};
use crate::support::*;

const DEPENDENCY: &str = "entitlements_signatures";
pub(super) const ACCEPT_RISK: &str = "SIDECAR_TRUST_UNVERIFIED_TOKENS";
const CAUSE_AND_REMEDY: [&str; 3] = [
    "accepts a JWT with a broken signature",
    "SIDECAR_OIDC_ISSUERS",
    ACCEPT_RISK,
];

pub(super) fn settings(platform: &Platform, entitlements: &Mock) -> Settings {
    without_issuer(platform).set("ENTITLEMENTS_BASE_URL", &entitlements.url)
}

/// Starts an Entitlements that responds according to the token alone.
pub(super) fn entitlements(
    respond: impl Fn(&str) -> Response<Bytes> + Send + Sync + 'static,
) -> Mock {
    Mock::start(None, move |request| respond(&bearer_token(request)))
}

fn accept(token: &str) -> Response<Bytes> {
    groups_response(unverified_claims(token))
}

fn status(code: u16) -> Response<Bytes> {
    json_response(code, &json!("no"))
}

/// Returns an admin's token that is signed with a key of the caller's own.
pub(super) fn forged(platform: &Platform) -> String {
    SigningKey::new("RS256").sign(&platform.claims(ADMIN))
}

pub(super) fn put_as(sidecar: &Sidecar, token: &str) -> TestResponse {
    let put = sidecar.call_on("PUT", "ana").partition(PARTITION);
    put.bearer(token)
        .body(r#"{"user_detail": {"country_code": "US"}}"#)
        .send()
}

fn state(sidecar: &Sidecar) -> Value {
    sidecar.status()["dependencies"][DEPENDENCY].take()
}

#[test]
fn an_entitlements_that_only_parses_is_503_with_the_remedy_in_the_log_status_and_check() {
    let (platform, entitlements) = (Platform::start(), parsing_entitlements());
    let settings = settings(&platform, &entitlements);
    let mut sidecar = settings.start();
    for token in [&forged(&platform), &platform.admin_token].repeat(2) {
        put_as(&sidecar, token).expect(503);
        sidecar.read_own(token).expect(503);
    }
    // A call that Entitlements handles normally does not hide the fault.
    sidecar.read_own("unknown").expect(401);
    assert_output((0, state(&sidecar).to_string()), 0, &CAUSE_AND_REMEDY);
    let gauge = format!(r#"dependency_up{{dependency="{DEPENDENCY}"}}"#);
    assert_eq!(sidecar.metric(&gauge), Some(0.0));
    sidecar
        .process
        .wait_until("the fault is logged", |process| {
            CAUSE_AND_REMEDY
                .iter()
                .all(|it| process.output().contains(it))
        });
    let claims = platform.admin_token.split('.').nth(1).unwrap();
    assert!(!sidecar.process.output().contains(claims));

    assert_output(
        check_token(&settings, &platform.admin_token),
        1,
        &CAUSE_AND_REMEDY,
    );
    assert_output(
        settings.run("check", &[]),
        0,
        &["was not tested", "--token-file"],
    );
    let same_pod = settings.set("SIDECAR_OPS_ADDR", sidecar.ops.to_string());
    assert_output(same_pod.run("check", &[]), 1, &CAUSE_AND_REMEDY);
}

#[test]
fn the_risk_can_be_accepted_with_a_warning() {
    let (platform, entitlements) = (Platform::start(), parsing_entitlements());
    let settings = settings(&platform, &entitlements).set(ACCEPT_RISK, "true");
    let sidecar = settings.start();
    sidecar.put_country("ana", "NO");
    assert_eq!(entitlements.requests().len(), 1);
    assert!(sidecar.process.output().contains(ACCEPT_RISK));
    assert_output(
        check_token(&settings, &platform.admin_token),
        0,
        &[ACCEPT_RISK],
    );
}

#[test]
fn one_check_serves_every_token_partition_and_listener() {
    let platform = Platform::start();
    let settings = without_issuer(&platform).set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0");
    let sidecar = settings.start();
    sidecar.put_country("ana", "NO");
    assert_eq!(platform.entitlements.requests().len(), 10);
    assert_eq!(state(&sidecar)["state"], "up");
    for (user, address) in [("bo", sidecar.local), ("cy", sidecar.service.unwrap())] {
        let token = platform.token(user);
        platform.add_member(&token, "other", user, &[]);
        let read = call("GET", &format!("http://{address}{USER_PATH}"));
        read.bearer(&token)
            .partition("other")
            .send()
            .expect(VERIFIED);
    }
    assert_eq!(platform.entitlements.requests().len(), 12);
    let passed = ["rejects it with a broken signature"];
    assert_output(check_token(&settings, &platform.admin_token), 0, &passed);
}

#[test]
fn concurrent_callers_share_a_check_and_each_gets_their_own_rights() {
    let platform = Platform::start();
    let users = numbered_users(8);
    let mut tokens: Vec<_> = users.iter().map(|user| platform.token(user)).collect();
    tokens.push(platform.admin_token.clone());
    // This one is accepted only once, as if Entitlements were fixed just after its first call.
    let (stale, was_accepted) = (forged(&platform), AtomicBool::new(false));
    let gate = Arc::new(RwLock::new(()));
    let (valid, once, held) = (tokens.clone(), stale.clone(), gate.clone());
    let entitlements = entitlements(move |token| {
        if valid.iter().any(|it| it == token) || token == once && !was_accepted.swap(true, SeqCst) {
            return accept(token);
        }
        drop(held.read());
        status(401)
    });
    let sidecar = &settings(&platform, &entitlements).start();
    let wait_for_calls = |count| {
        eventually("the calls arrive", || {
            entitlements.requests().len() == count
        })
    };
    thread::scope(|scope| {
        let _closed = gate.write();
        scope.spawn(|| put_as(sidecar, &tokens[8]).expect(201));
        wait_for_calls(9);
        scope.spawn(|| put_as(sidecar, &stale).expect(401));
        for token in &tokens[..8] {
            scope.spawn(move || put_as(sidecar, token).expect(403));
        }
        wait_for_calls(18);
    });
    let checks = format!(r#"dependency_calls_total{{dependency="{DEPENDENCY}"}}"#);
    assert_eq!(sidecar.metric(&checks), Some(1.0));
}

#[test]
fn a_failure_on_the_broken_token_is_503_and_is_not_remembered() {
    let platform = Platform::start();
    let response = Arc::new(Mutex::new(0));
    let (valid, code) = (platform.admin_token.clone(), response.clone());
    let entitlements = entitlements(move |token| match token == valid {
        true => accept(token),
        false => status(*code.lock()),
    });
    let sidecar = settings(&platform, &entitlements).start();
    for code in [200, 302, 400, 404, 429, 500, 503] {
        *response.lock() = code;
        sidecar.get("ana").expect(503);
        assert_output((0, state(&sidecar).to_string()), 0, &["has no result"]);
    }
    *response.lock() = 403;
    sidecar.get("ana").expect(404);

    let short_timeout = settings(&platform, &entitlements)
        .set("SIDECAR_TIMEOUT", "300ms")
        .start();
    let mut silence = response.lock();
    eventually("the caller is told to try again", || {
        let reply = short_timeout.get("ana").expect(503).json();
        reply.to_string().contains("is being tested")
    });
    *silence = 401;
    drop(silence);
    eventually("the check passes", || {
        short_timeout.get("ana").status == 404
    });
}

#[test]
fn a_token_that_stops_being_accepted_during_the_check_proves_nothing() {
    let (platform, calls) = (Platform::start(), AtomicUsize::new(0));
    let entitlements = entitlements(move |token| match calls.fetch_add(1, SeqCst) {
        1..=9 => status(401),
        _ => accept(token),
    });
    let sidecar = settings(&platform, &entitlements).start();
    put_as(&sidecar, &forged(&platform)).expect(401);
    put_as(&sidecar, &forged(&platform)).expect(503);
}

#[test]
fn some_rejections_prove_nothing() {
    let platform = Platform::start();
    for is_rejected in [|call| call == 1, |call| call % 2 == 1] as [fn(usize) -> bool; 2] {
        let calls = AtomicUsize::new(0);
        let entitlements =
            entitlements(move |token| match is_rejected(calls.fetch_add(1, SeqCst)) {
                true => status(403),
                false => accept(token),
            });
        let sidecar = settings(&platform, &entitlements).start();
        put_as(&sidecar, &forged(&platform)).expect(503);
    }
}

#[test]
fn the_broken_signature_is_as_readable_as_the_original() {
    use base64::{Engine, prelude::*};
    let platform = Platform::start();
    let entitlements = entitlements(|token| {
        let signature = token.rsplit('.').next().unwrap();
        let engines = [BASE64_URL_SAFE_NO_PAD, BASE64_STANDARD];
        match engines.iter().any(|it| it.decode(signature).is_ok()) {
            true => accept(token),
            false => status(401),
        }
    });
    let (signed, _) = platform.admin_token.rsplit_once('.').unwrap();
    for signature in ["AA", "AAA", "AAAA", "_w", "AA==", "+/8="] {
        let sidecar = settings(&platform, &entitlements).start();
        put_as(&sidecar, &format!("{signed}.{signature}")).expect(503);
    }
}

#[test]
fn a_proof_and_a_failure_apply_only_to_their_own_kind_of_token() {
    let platform = Platform::start();
    let claims = platform.claims(ADMIN);
    for verified in [
        platform
            .key
            .sign(&claims_with(&platform, json!({"iss": "other"}))),
        SigningKey::new("ES256").sign(&platform.claims("ana")),
        // This has the shape of a JWT, but Entitlements looks it up as an opaque token.
        platform
            .key
            .sign(&claims_with(&platform, json!({"email": "-"}))),
    ] {
        let valid = verified.clone();
        let entitlements = entitlements(move |token| match unverified_claims(token) {
            _ if token == valid => groups_response(Some(json!({"email": "ana"}))),
            Some(claims) if claims["email"] == ADMIN => accept(token),
            _ => status(401),
        });
        let settings = settings(&platform, &entitlements);
        let sidecar = settings.set("SIDECAR_ENTITLEMENTS_CACHE_TIME", "0").start();
        for _ in 0..2 {
            sidecar.read_own(&verified).expect(VERIFIED);
            put_as(&sidecar, &SigningKey::new("RS256").sign(&claims)).expect(503);
        }
        let calls = entitlements.requests().len();
        sidecar.read_own(&verified).expect(VERIFIED);
        assert_eq!(entitlements.requests().len(), calls + 1);
        assert_eq!(state(&sidecar)["state"], "down");
    }
}

#[test]
fn it_recovers_once_every_replica_of_entitlements_verifies() {
    let platform = Platform::start();
    let (fixed_replicas, calls) = (Arc::new(AtomicUsize::new(0)), AtomicUsize::new(0));
    let (valid, fixed) = (platform.admin_token.clone(), fixed_replicas.clone());
    let entitlements = entitlements(move |token| {
        let replica = calls.fetch_add(1, SeqCst) % 2;
        match token != valid && replica < fixed.load(SeqCst) {
            true => status(401),
            false => accept(token),
        }
    });
    let sidecar = settings(&platform, &entitlements).start();
    let forged = forged(&platform);
    put_as(&sidecar, &forged).expect(503);

    fixed_replicas.store(1, SeqCst);
    let checks = format!(r#"dependency_calls_total{{dependency="{DEPENDENCY}"}}"#);
    eventually("the check is repeated", || {
        assert_ne!(put_as(&sidecar, &forged).status, 201);
        sidecar.metric(&checks) >= Some(2.0)
    });

    fixed_replicas.store(2, SeqCst);
    eventually("the admin gets in", || sidecar.get("ana").status == 404);
    assert_eq!(state(&sidecar)["state"], "up");
    put_as(&sidecar, &forged).expect(401);
}
