//! `check` suggests a fix for each wrong issuer setting, and the suggested fix works.

use serde_json::json;

use super::{VERIFIED, claims_with};
use crate::support::*;

const ISSUERS: &str = "SIDECAR_OIDC_ISSUERS";

/// Extracts the `ISSUER=JWKS_URL` that a failed `check` suggests.
#[track_caller]
fn suggested_issuer((code, output): (i32, String)) -> String {
    let is_a_pair = |word: &&str| word.contains("=http") && word.ends_with("/keys");
    assert_eq!(code, 1, "{output}");
    let mut words = output.split_whitespace();
    words.find(is_a_pair).expect(&output).into()
}

#[track_caller]
fn assert_works(platform: &Platform, issuers: &str, token: &str) {
    let settings = platform.settings().set(ISSUERS, issuers);
    assert_output(settings.run("check", &[]), 0, &["has signing keys"]);
    settings.start().read_own(token).expect(VERIFIED);
}

#[test]
fn a_discovery_url_given_as_the_issuer_or_its_keys_gets_a_replacement() {
    let platform = Platform::start();
    let url = &platform.issuer.url;
    for given in [
        format!("{url}{DISCOVERY_PATH}"),
        format!("{url}={url}{DISCOVERY_PATH}"),
    ] {
        let settings = platform.settings().set(ISSUERS, given);
        let suggested = suggested_issuer(settings.run("check", &[]));
        assert_works(&platform, &suggested, &platform.token("ana"));
    }
}

#[test]
fn for_a_discovery_url_with_a_query_the_advice_is_to_copy_issuer_and_jwks_uri() {
    let platform = Platform::start();
    let url = format!("{}{DISCOVERY_PATH}?p=B2C_1_signin", platform.issuer.url);
    let settings = platform.settings().set(ISSUERS, &url);
    let words = ["no query", "the issuer and the jwks_uri"];
    assert_output(settings.run("check", &[]), 1, &words);

    let document = call("GET", &url).header("user-agent", "curl").send().json();
    let pair = ["issuer", "jwks_uri"].map(|field| document[field].as_str().unwrap());
    assert_works(&platform, &pair.join("="), &platform.token("ana"));
}

#[test]
fn for_a_multi_tenant_issuer_the_advice_is_to_fill_in_the_tenant() {
    const TEMPLATE: &str = "https://login.example/{tenantid}/v2.0";
    let platform = Platform::start();
    let settings = platform.settings();
    platform.state.lock().issuer_name = TEMPLATE.into();
    assert_output(settings.run("check", &[]), 1, &["the tenant's id"]);
    let suggested = suggested_issuer(settings.run("check", &[]));
    let as_printed = settings.set(ISSUERS, &suggested);
    assert_output(as_printed.run("check", &[]), 1, &["placeholder"]);

    let fill = |text: &str| text.replace("{tenantid}", "5f2c");
    let claims = claims_with(&platform, json!({"iss": fill(TEMPLATE)}));
    assert_works(&platform, &fill(&suggested), &platform.key.sign(&claims));
}

#[test]
fn for_an_iss_with_no_scheme_the_advice_includes_the_keys_url() {
    let platform = Platform::start();
    let url = &platform.issuer.url;
    let bare = json!({"iss": url.trim_start_matches("http://")});
    let token = platform.key.sign(&claims_with(&platform, bare));
    platform.add_member(&token, PARTITION, "ana", &[]);
    let suggested = suggested_issuer(check_token(&platform.settings(), &token));
    assert_works(&platform, &format!("{url},{suggested}"), &token);
}

#[test]
fn googles_two_spellings_are_one_issuer() {
    let platform = Platform::start();
    let issuer = format!("https://accounts.google.com={}/keys", platform.issuer.url);
    for iss in ["https://accounts.google.com", "accounts.google.com"] {
        let claims = claims_with(&platform, json!({"iss": iss}));
        assert_works(&platform, &issuer, &platform.key.sign(&claims));
    }
}

#[test]
fn a_discovery_document_must_name_its_issuer() {
    let platform = Platform::start();
    let keys = platform.state.lock().jwks_uri.clone();
    for document in [
        json!({"jwks_uri": keys}),
        json!({"jwks_uri": keys, "issuer": null}),
    ] {
        let reply = json_response(200, &document);
        let replies = [(DISCOVERY_PATH, reply)].into();
        platform.state.lock().issuer_overrides = replies;
        let (settings, token) = (platform.settings(), platform.token("ana"));
        settings.start().read_own(&token).expect(503);
        assert_works(
            &platform,
            &suggested_issuer(settings.run("check", &[])),
            &token,
        );
    }
}

#[test]
fn a_key_of_1024_bits_is_reported() {
    let platform = Platform::start();
    let weak = json!({"kty": "RSA", "kid": "old", "n": base64url([0xc5; 128]), "e": "AQAB"});
    let words = [
        r#""old" is an RSA key of 1024 bits"#,
        "sign with RSA of 2048",
    ];
    platform.state.lock().keys.insert(0, weak);
    assert_output(platform.settings().run("check", &[]), 0, &words);
    platform.state.lock().keys.truncate(1);
    assert_output(platform.settings().run("check", &[]), 1, &words);
}
