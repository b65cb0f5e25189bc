//! Tests of which JWTs the sidecar accepts and rejects.

use aws_lc_rs::hmac;
use serde_json::{Value, json};

use super::claims_with;
use crate::support::*;

/// Starts a sidecar in which the user Ana has the country NO.
fn start(settings: impl FnOnce(Settings) -> Settings) -> (Platform, Sidecar) {
    let platform = Platform::start();
    let sidecar = settings(platform.settings()).start();
    sidecar.put_country("ana", "NO");
    (platform, sidecar)
}

/// Makes a self-read with Ana's token, after applying `changes` to its claims.
fn read_with(platform: &Platform, sidecar: &Sidecar, changes: Value) -> TestResponse {
    sidecar.read_own(&platform.key.sign(&claims_with(platform, changes)))
}

#[test]
fn a_token_with_a_wrong_claim_is_401_with_the_reason() {
    let (platform, sidecar) = start(|settings| settings);
    for (changes, reason) in [
        (json!({"exp": unix_now() - 1}), "expired"),
        (json!({"exp": "-"}), "no expiry"),
        (json!({"exp": "never"}), "no expiry"),
        (json!({"nbf": unix_now() + 120}), "not valid yet"),
        (json!({"iat": unix_now() + 120}), "not valid yet"),
        (
            json!({"iss": format!("{}/other", platform.issuer.url)}),
            "issuer",
        ),
        (json!({"iss": "-"}), "issuer"),
        (json!({"aud": "other"}), "audience"),
        (json!({"aud": []}), "audience"),
        (json!({"aud": "-"}), "audience"),
        (json!({"aud": "other", "client_id": AUDIENCE}), "audience"),
        (json!({"email": "-"}), "user id claims"),
        (json!({"email": "a\nb"}), "control character"),
        (json!({"email_verified": false}), "not verified"),
        (json!({"email_verified": "false"}), "not verified"),
        (json!({"email_verified": 0}), "not verified"),
        (json!({"email_verified": ["false"]}), "not verified"),
        (json!({"xms_edov": false}), "not verified"),
        (
            json!({"xms_edov": "0", "email_verified": true}),
            "not verified",
        ),
        (json!({"verified_email": false}), "not verified"),
    ] {
        let response = read_with(&platform, &sidecar, changes.clone()).expect(401);
        assert!(
            response.text().contains(reason),
            "{changes}: {}",
            response.text()
        );
    }
}

#[test]
fn a_token_that_the_issuer_did_not_sign_is_401_on_every_route() {
    let (platform, sidecar) = start(|settings| settings);
    let claims = platform.claims(ADMIN);
    let kid = &platform.key.id;
    let unsigned = |header: Value| {
        format!(
            "{}.{}",
            base64url(header.to_string()),
            base64url(claims.to_string())
        )
    };
    let with_public_key_as_secret = {
        let signed = unsigned(json!({"alg": "HS256", "kid": kid}));
        let secret = hmac::Key::new(
            hmac::HMAC_SHA256,
            platform.key.jwk()["n"].as_str().unwrap().as_bytes(),
        );
        format!(
            "{signed}.{}",
            base64url(hmac::sign(&secret, signed.as_bytes()))
        )
    };
    let untrusted_key = SigningKey::new("ES256");
    let other_signature = platform.token("eve").rsplit('.').next().unwrap().to_owned();
    for token in [
        unsigned(json!({"alg": "none"})) + ".",
        unsigned(json!({"alg": "RS256", "kid": kid})) + ".",
        unsigned(json!({"alg": "RS256", "kid": kid})) + "." + &other_signature,
        with_public_key_as_secret,
        untrusted_key.sign(&claims),
        untrusted_key.sign_with_header(&json!({"alg": "ES256", "kid": kid}), &claims),
        untrusted_key.sign_with_header(
            &json!({"alg": "ES256", "jwk": untrusted_key.jwk()}),
            &claims,
        ),
        platform
            .key
            .sign_with_header(&json!({"alg": "RS256", "kid": kid, "crit": ["x"]}), &claims),
        "opaque".into(),
    ] {
        platform.add_member(&token, PARTITION, ADMIN, &[ADMIN_GROUP]);
        assert_eq!(
            sidecar
                .read_own(&token)
                .expect(401)
                .header("www-authenticate"),
            r#"Bearer error="invalid_token""#
        );
        sidecar
            .call_on("DELETE", "ana")
            .partition(PARTITION)
            .bearer(&token)
            .send()
            .expect(401);
    }
}

#[test]
fn there_must_be_exactly_one_bearer_token() {
    let (platform, sidecar) = start(|settings| settings);
    let token = platform.token("ana");
    let read = || sidecar.call("GET", USER_PATH).partition(PARTITION);
    read()
        .header("authorization", format!("bearer  {token}"))
        .send()
        .expect(200);
    for call in [
        read(),
        read().bearer(""),
        read().header("authorization", &token),
        read().bearer(&token).bearer(&token),
    ] {
        assert_eq!(call.send().expect(401).header("www-authenticate"), "Bearer");
    }
}

#[test]
fn the_token_shapes_of_real_issuers_are_accepted() {
    let (platform, sidecar) = start(|settings| settings);
    for changes in [
        json!({"aud": ["account", AUDIENCE]}),
        json!({"aud": "-", "client_id": AUDIENCE}),
        json!({"nbf": unix_now() + 50, "iat": unix_now() + 50}),
        json!({"exp": unix_now() as f64 + 600.5, "nbf": null}),
        json!({"email_verified": "true"}),
        json!({"xms_edov": "1", "phone_number_verified": false}),
        json!({"email": "-", "sub": "ana", "xms_edov": false}),
        json!({"email": "-", "sub": "ana", "email_verified": false}),
        json!({"roles": "r".repeat(30_000)}),
    ] {
        assert_eq!(read_with(&platform, &sidecar, changes).country(), "NO");
    }
}

#[test]
fn users_with_no_usable_email_never_share_an_id() {
    let (platform, sidecar) = start(|settings| settings);
    for email in [
        json!(""),
        json!(" "),
        json!(null),
        json!(7),
        json!(["eve"]),
        json!(false),
    ] {
        assert_eq!(
            read_with(&platform, &sidecar, json!({"email": email, "sub": "ana"})).country(),
            "NO"
        );
        read_with(&platform, &sidecar, json!({"email": email, "sub": "eve"})).expect(404);
        read_with(&platform, &sidecar, json!({"email": email})).expect(401);
    }
}

#[test]
fn settings_can_accept_any_audience_and_an_unverified_email() {
    let (platform, sidecar) = start(|settings| {
        settings
            .set("SIDECAR_OIDC_AUDIENCES", "*")
            .set("SIDECAR_TRUST_UNVERIFIED_EMAIL", "true")
    });
    assert_eq!(
        read_with(
            &platform,
            &sidecar,
            json!({"aud": "-", "email_verified": false})
        )
        .country(),
        "NO"
    );
}

#[test]
fn a_cached_token_still_expires() {
    let (platform, sidecar) = start(|settings| settings);
    // On a slow machine a token may expire during its first use, so a longer TTL is tried next.
    let used_while_valid = |ttl| {
        let expiry = unix_now() + ttl;
        let token = platform
            .key
            .sign(&claims_with(&platform, json!({"exp": expiry})));
        let response = sidecar.read_own(&token);
        (unix_now() < expiry).then_some((token, expiry, response))
    };
    let (token, expiry, response) = [2, 8, 32].into_iter().find_map(used_while_valid).unwrap();
    response.expect(200);
    eventually("the token has expired", || unix_now() >= expiry);
    sidecar.read_own(&token).expect(401);
}

#[test]
fn a_self_read_ignores_identity_headers_and_does_not_call_entitlements() {
    let (platform, sidecar) = start(|settings| settings);
    let calls_before = platform.entitlements.requests().len();
    let read = sidecar
        .call("GET", USER_PATH)
        .partition(PARTITION)
        .bearer(&platform.token("eve"));
    read.header("x-user-id", "ana")
        .header("on-behalf-of", "ana")
        .send()
        .expect(404);
    assert_eq!(platform.entitlements.requests().len(), calls_before);
}
