//! With no issuer set, some tokens are refused without a call, and opaque ones are not.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::json;

use super::{
    claims_with, groups_response, parsing_entitlements,
    signature_check::{ACCEPT_RISK, entitlements, forged, put_as, settings},
};
use crate::support::*;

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
    for pairs in [r#"[["alg","HS256"]]"#, "[[alg,HS256]]"] {
        let claims = base64url(r#"[["sub","a"]]"#);
        tokens.push(format!("{}.{claims}.c2ln", base64url(pairs)));
    }
    let encrypted = base64url(r#"{"alg":"dir","enc":"A128GCM"}"#);
    for claims in [
        &br#"{"sub":"a","x":NaN}"#[..],
        b"\xef\xbb\xbf{\"sub\":\"a\"}",
        b"\xff\xfe{\0\"\0s\0\"\0:\0\"\0a\0\"\0}\0",
        br#"{"\ud800":1,"sub":"a"}"#,
        b"{\"\xff\":1,\"sub\":\"a\"} and more",
        b"{email:'a'}",
    ] {
        let claims = BASE64_URL_SAFE_NO_PAD.encode(claims);
        tokens.extend([
            format!("{header}.{claims}.c2ln."),
            format!("{header}.{claims}"),
            format!("e30.{claims}.c2ln"),
            format!("e.{claims}.c2ln"),
            format!("a.b {header}.{claims}.c2ln"),
            format!("{encrypted}.{claims}.aXY.dGV4dA.dGFn"),
        ]);
    }
    tokens.push(format!("a.b {}", forged(&platform)));
    for token in &tokens {
        assert_eq!(put_as(&sidecar, token).status, 401, "{token}");
    }
    assert!(entitlements.requests().is_empty());

    let encrypted = encrypted + "..aXY.dGV4dA.dGFn";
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
fn check_says_that_an_opaque_token_tests_nothing() {
    let platform = Platform::start();
    let entitlements =
        entitlements(|token| groups_response((token == "opaque").then(|| json!({"email": ADMIN}))));
    let check = check_token(&settings(&platform, &entitlements), "opaque");
    assert_output(check, 0, &["not a JWT", "was not tested"]);
}
