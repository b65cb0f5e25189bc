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
const ACCEPT_RISK: &str = "SIDECAR_TRUST_UNVERIFIED_TOKENS";
const CAUSE_AND_REMEDY: [&str; 3] = [
    "accepts a JWT with a broken signature",
    "SIDECAR_OIDC_ISSUERS",
    ACCEPT_RISK,
];

fn settings(platform: &Platform, entitlements: &Mock) -> Settings {
    without_issuer(platform).set("ENTITLEMENTS_BASE_URL", &entitlements.url)
}

/// Starts an Entitlements that responds according to the token alone.
fn entitlements(respond: impl Fn(&str) -> Response<Bytes> + Send + Sync + 'static) -> Mock {
    Mock::start(None, move |request| respond(&bearer_token(request)))
}

fn accept(token: &str) -> Response<Bytes> {
    groups_response(unverified_claims(token))
}

fn status(code: u16) -> Response<Bytes> {
    json_response(code, &json!("no"))
}

/// Returns an admin's token that is signed with a key of the caller's own.
fn forged(platform: &Platform) -> String {
    SigningKey::new("RS256").sign(&platform.claims(ADMIN))
}

fn put_as(sidecar: &Sidecar, token: &str) -> TestResponse {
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
    assert_eq!(platform.entitlements.requests().len(), 3);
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
    assert_eq!(platform.entitlements.requests().len(), 5);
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
        wait_for_calls(2);
        scope.spawn(|| put_as(sidecar, &stale).expect(401));
        for token in &tokens[..8] {
            scope.spawn(move || put_as(sidecar, token).expect(403));
        }
        wait_for_calls(11);
    });
    let checks = format!(r#"dependency_calls_total{{dependency="{DEPENDENCY}"}}"#);
    assert_eq!(sidecar.metric(&checks), Some(1.0));
}

#[test]
fn an_expired_or_unsigned_jwt_is_401_without_a_call() {
    let (platform, entitlements) = (Platform::start(), parsing_entitlements());
    let claims = platform.claims(ADMIN);
    let with_header = |header| platform.key.sign_with_header(&header, &claims);
    let without_signature = |token: &str| token[..=token.rfind('.').unwrap()].to_owned();
    let expired = claims_with(
        &platform,
        json!({"email": ADMIN, "exp": unix_now() - 86_400}),
    );
    let tokens = [
        platform.key.sign(&expired),
        with_header(json!({"alg": "none"})),
        with_header(json!({"alg": "nOnE"})),
        with_header(json!({})),
        without_signature(&with_header(json!({"alg": "none"}))),
        without_signature(&platform.admin_token),
        without_signature(&platform.admin_token) + "==",
    ];
    for accepts_risk in ["false", "true"] {
        let settings = settings(&platform, &entitlements).set(ACCEPT_RISK, accepts_risk);
        let sidecar = settings.start();
        for token in &tokens {
            put_as(&sidecar, token).expect(401);
        }
    }
    assert!(entitlements.requests().is_empty());
    let check = check_token(&settings(&platform, &entitlements), &tokens[0]);
    assert_output(check, 1, &["has expired", "Get a new token"]);
}

#[test]
fn a_jwt_cannot_pass_for_an_opaque_token() {
    let platform = Platform::start();
    let entitlements = entitlements(|_| groups_response(Some(json!({"email": ADMIN}))));
    let sidecar = settings(&platform, &entitlements).start();
    let (header, claims) = (
        base64url(r#"{"alg":"RS256"}"#),
        base64url(r#"{"email":"a"}"#),
    );
    let loose_claims = base64url("{email:'a'}");
    let mut tokens = vec![
        format!("{header}.{claims}"),
        format!("{header}.{claims}.c2ln."),
        format!("{header}.{claims}.c2ln.."),
        format!("{header}.{claims}.c2Bearer ln"),
        format!("{header}.{claims}.c2ln=c2ln"),
        format!("{header}A.{loose_claims}.c2ln"),
        format!("x.{claims}.c2ln"),
    ];
    for junk in ["~", "!", " ", "=", "Bearer ", "é"] {
        let spoil = |part: &str| format!("{}{junk}{}", &part[..2], &part[2..]);
        tokens.push(format!("{}.{}.c2ln", spoil(&header), spoil(&loose_claims)));
        tokens.push(format!("{header}.{}.c2ln", spoil(&claims)));
    }
    for header in [
        "{alg:none}",
        "\u{feff} {'alg':'RS256',}",
        r#"/**/{"\u0061lg":"RS256"}"#,
    ] {
        tokens.push(format!("{}.{loose_claims}.c2ln", base64url(header)));
    }
    for token in &tokens {
        assert_eq!(put_as(&sidecar, token).status, 401, "{token}");
    }
    assert!(entitlements.requests().is_empty());

    let encrypted = base64url(r#"{"alg":"dir","enc":"A128GCM"}"#) + "..aXY.dGV4dA.dGFn";
    let opaque = [
        "a|b!c",
        "ya29.a0Af-H6_S",
        "ya29.c.b0Aa~ek",
        "YQ==.Yg==.Yw==",
        &encrypted,
    ];
    for token in opaque {
        assert_eq!(put_as(&sidecar, token).status, 201, "{token}");
    }
    assert_eq!(entitlements.requests().len(), opaque.len());
    put_as(&sidecar, &forged(&platform)).expect(503);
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
    short_timeout.get("ana").expect(503);
    short_timeout.get("ana").expect(503);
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
        1 | 2 => status(401),
        _ => accept(token),
    });
    let sidecar = settings(&platform, &entitlements).start();
    put_as(&sidecar, &forged(&platform)).expect(401);
    put_as(&sidecar, &forged(&platform)).expect(503);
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
