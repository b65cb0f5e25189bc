//! Tests of the key sets and issuer settings that the sidecar accepts.

use base64::{Engine, prelude::*};
use serde_json::json;

use super::VERIFIED;
use crate::support::*;

#[test]
fn every_asymmetric_algorithm_works_and_unusable_keys_are_ignored() {
    let platform = Platform::start();
    let keys = [
        "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA",
    ]
    .map(SigningKey::new);
    let (for_encryption, for_pss) = (SigningKey::new("ES256"), SigningKey::new("RS256"));
    let jwk_with = |key: &SigningKey, field: &str, value: &str| {
        let mut jwk = key.jwk();
        jwk[field] = value.into();
        jwk
    };
    let unusable = [
        json!("not a key"),
        json!({"kty": "oct", "kid": "secret", "k": "c2VjcmV0"}),
        json!({"kty": "RSA", "kid": 7, "n": "!"}),
        json!({"kty": "EC", "crv": "P-521", "x": "AA", "y": "AA"}),
        json!({"kty": "AKP", "alg": "ML-DSA-44"}),
        jwk_with(&for_encryption, "use", "enc"),
        jwk_with(&for_pss, "alg", "PS256"),
    ];
    platform.state.lock().keys = unusable
        .into_iter()
        .chain(keys.iter().map(SigningKey::jwk))
        .collect();
    let sidecar = platform.settings().start();
    let claims = platform.claims("ana");
    for key in &keys {
        sidecar.read_own(&key.sign(&claims)).expect(VERIFIED);
    }
    sidecar
        .read_own(&keys[6].sign_with_header(&json!({"alg": "ES256"}), &claims))
        .expect(VERIFIED);
    sidecar.read_own(&for_encryption.sign(&claims)).expect(401);
    sidecar.read_own(&for_pss.sign(&claims)).expect(401);
}

#[test]
fn a_modulus_with_a_sign_byte_and_padding_works() {
    let platform = Platform::start();
    let modulus = BASE64_URL_SAFE_NO_PAD
        .decode(platform.key.jwk()["n"].as_str().unwrap())
        .unwrap();
    platform.state.lock().keys[0]["n"] =
        BASE64_STANDARD.encode([&[0], &modulus[..]].concat()).into();
    platform
        .settings()
        .start()
        .read_own(&platform.token("ana"))
        .expect(VERIFIED);
}

#[test]
fn keys_may_share_an_id_or_have_none() {
    let platform = Platform::start();
    let mut keys = ["ES256", "RS256", "ES256", "EdDSA"].map(SigningKey::new);
    keys[..3].iter_mut().for_each(|key| key.id = "one".into());
    let mut published = keys.each_ref().map(SigningKey::jwk);
    published[3].as_object_mut().unwrap().remove("kid");
    platform.state.lock().keys = published.into();
    let sidecar = platform.settings().start();
    for key in &keys {
        let token = key.sign(&platform.claims("ana"));
        sidecar.read_own(&token).expect(VERIFIED);
    }
}

#[test]
fn an_issuer_may_have_a_trailing_slash_an_explicit_keys_url_or_a_redirect() {
    let platform = Platform::start();
    let url = &platform.issuer.url;
    for (name, setting) in [
        (format!("{url}/"), format!("{url}/")),
        (format!("{url}/"), url.clone()),
        (
            "accounts.example".into(),
            format!("accounts.example={url}/keys?tenant=a"),
        ),
        (url.clone(), format!("{url} = {url}/moved-keys")),
    ] {
        platform.state.lock().issuer_name = name;
        let sidecar = platform
            .settings()
            .set("SIDECAR_OIDC_ISSUERS", setting)
            .start();
        sidecar.read_own(&platform.token("ana")).expect(VERIFIED);
    }
}

#[test]
fn one_issuers_key_does_not_verify_another_issuers_token() {
    let (first, mut second) = (Platform::start(), Platform::start());
    second.key = SigningKey::new("ES256");
    second.state.lock().keys = vec![second.key.jwk()];
    let issuers = format!("{} , {},", first.issuer.url, second.issuer.url);
    let sidecar = first
        .settings()
        .set("SIDECAR_OIDC_ISSUERS", issuers)
        .start();
    sidecar.put_country("ana", "NO");
    assert_eq!(sidecar.read_own(&second.token("ana")).country(), "NO");
    sidecar
        .read_own(&second.key.sign(&first.claims("ana")))
        .expect(401);
}

#[test]
fn a_private_ca_must_be_configured_and_https_is_never_downgraded() {
    let authority = CertificateAuthority::new();
    let platform = Platform::start_with(Some(&authority.issue()));
    let plain = Platform::start();
    platform
        .settings()
        .start()
        .read_own(&platform.token("ana"))
        .expect(503);

    let trusting = platform.settings().set("SIDECAR_CA_FILE", &authority.file);
    trusting.start().put_country("ana", "NO");

    platform.state.lock().jwks_uri = format!("{}/keys", plain.issuer.url);
    trusting
        .start()
        .read_own(&platform.token("ana"))
        .expect(503);
    assert!(plain.issuer.requests().is_empty());
}
