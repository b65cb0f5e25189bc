//! Tests with the tokens, discovery document and keys of a real OpenID provider.

use jsonwebtoken::{DecodingKey, Validation, jwk::JwkSet};
use serde_json::Value;

use super::{VERIFIED, bearer_token, groups_response, parsing_entitlements, unverified_claims};
use crate::support::*;

const ALGORITHMS: [&str; 4] = ["RS256", "PS256", "ES256", "EdDSA"];

fn settings(provider: &OpenIdProvider, entitlements: &Mock) -> Settings {
    Settings::new(&provider.token("admin", "RS256"))
        .set("SIDECAR_STORE_URL", "memory://")
        .set("ENTITLEMENTS_BASE_URL", &entitlements.url)
}

fn with_issuer(provider: &OpenIdProvider, entitlements: &Mock) -> Settings {
    settings(provider, entitlements)
        .set("SIDECAR_OIDC_ISSUERS", &provider.url)
        .set("SIDECAR_OIDC_AUDIENCES", AUDIENCE)
        .set("SIDECAR_USER_ID_CLAIMS", "email")
}

/// Returns the admin's claims under Ana's signature.
fn forged(provider: &OpenIdProvider, algorithm: &str) -> String {
    let [admin, ana] = ["admin", "ana"].map(|client| provider.token(client, algorithm));
    let (signed, _) = admin.rsplit_once('.').unwrap();
    format!("{signed}.{}", ana.rsplit_once('.').unwrap().1)
}

fn expired(provider: &OpenIdProvider) -> String {
    let token = provider.token("short-lived", "RS256");
    let expiry = unverified_claims(&token).unwrap()["exp"].as_i64().unwrap();
    eventually("the token expires", || unix_now() >= expiry);
    token
}

/// Starts an Entitlements that verifies JWTs with the provider's keys, and introspects other tokens.
fn verifying_entitlements(provider: &OpenIdProvider) -> Mock {
    let url = provider.url.clone();
    let keys = call("GET", &format!("{url}/jwks")).send().json();
    let keys: JwkSet = serde_json::from_value(keys).unwrap();
    let verify = move |token: &str| {
        let Ok(header) = jsonwebtoken::decode_header(token) else {
            return Some(OpenIdProvider::introspect(&url, token));
        };
        let key = DecodingKey::from_jwk(keys.find(&header.kid?)?).ok()?;
        let mut validation = Validation::new(header.alg);
        validation.set_audience(&[AUDIENCE]);
        let token = jsonwebtoken::decode::<Value>(token, &key, &validation);
        Some(token.ok()?.claims)
    };
    Mock::start(None, move |request| {
        let token = Some(bearer_token(request)).filter(|token| !token.is_empty());
        groups_response(token.and_then(|token| verify(&token)))
    })
}

#[test]
fn the_sidecar_verifies_its_tokens_even_if_entitlements_does_not() {
    let (provider, entitlements) = (OpenIdProvider::start(), parsing_entitlements());
    let settings = with_issuer(&provider, &entitlements);
    let sidecar = settings.start();
    sidecar.put_country("ana@example.com", "NO");
    for algorithm in ALGORITHMS {
        let token = provider.token("ana", algorithm);
        assert_eq!(sidecar.read_own(&token).country(), "NO");
        sidecar.read_own(&forged(&provider, algorithm)).expect(401);
    }
    sidecar.read_own(&expired(&provider)).expect(401);
    sidecar
        .read_own(&provider.token("ana", "opaque"))
        .expect(401);

    let token = provider.token("admin", "ES256");
    assert_output(check_token(&settings, &token), 0, &["is an admin"]);
    let other_app = settings.set("SIDECAR_OIDC_AUDIENCES", "portal").start();
    other_app.read_own(&token).expect(401);
}

#[test]
fn its_new_keys_replace_the_old_ones() {
    let (mut provider, entitlements) = (OpenIdProvider::start(), parsing_entitlements());
    let sidecar = with_issuer(&provider, &entitlements).start();
    let old = provider.token("ana", "RS256");
    sidecar.read_own(&old).expect(VERIFIED);
    provider.rotate_keys();
    let new = provider.token("ana", "RS256");
    eventually("the keys are fetched", || {
        sidecar.read_own(&new).status == VERIFIED
    });
    sidecar.read_own(&old).expect(401);
}

#[test]
fn with_no_issuer_its_tokens_work_through_an_entitlements_that_verifies_them() {
    let provider = OpenIdProvider::start();
    let entitlements = verifying_entitlements(&provider);
    let sidecar = settings(&provider, &entitlements).start();
    sidecar.put_country("ana@example.com", "NO");
    for algorithm in ALGORITHMS {
        let token = provider.token("ana", algorithm);
        assert_eq!(sidecar.read_own(&token).country(), "NO");
        sidecar.read_own(&forged(&provider, algorithm)).expect(401);
    }
    let opaque = provider.token("ana", "opaque");
    assert_eq!(sidecar.read_own(&opaque).country(), "NO");
}

#[test]
fn with_no_issuer_nobody_gets_in_through_an_entitlements_that_only_parses() {
    let (provider, entitlements) = (OpenIdProvider::start(), parsing_entitlements());
    let sidecar = settings(&provider, &entitlements).start();
    for algorithm in ALGORITHMS {
        sidecar.read_own(&forged(&provider, algorithm)).expect(503);
    }
    sidecar.read_own(&expired(&provider)).expect(401);
}
