//! Tests of what `check` says about issuers, Entitlements, the upstream server, certificates and
//! tokens. What it says about stores is tested with the stores.

use serde_json::json;

use crate::support::*;

#[test]
fn a_correct_setup_passes_and_shows_the_tokens_user() {
    let platform = Platform::start();
    let ids = [
        &*format!("from the token's claims is {ADMIN:?}"),
        &format!("from Entitlements is {ADMIN:?}"),
        "is an admin of osdu",
    ];
    assert_output(
        check_token(&platform.settings(), &platform.admin_token),
        0,
        &ids,
    );

    platform.add_member("opaque-token", PARTITION, "ana", &[]);
    let without_issuer = platform.settings().set("SIDECAR_OIDC_ISSUERS", "");
    assert_output(
        check_token(&without_issuer, "opaque-token"),
        0,
        &[r#"from Entitlements is "ana""#, "not an admin"],
    );
}

#[test]
fn for_a_rejected_token_it_names_the_setting_that_would_accept_it() {
    let platform = Platform::start();
    for (claim, value, advice) in [
        (
            "iss",
            "https://other.example",
            r#""https://other.example". Add that to SIDECAR_OIDC_ISSUERS"#,
        ),
        (
            "aud",
            "portal",
            r#"["portal"]. Add one to SIDECAR_OIDC_AUDIENCES"#,
        ),
        ("email", "", "SIDECAR_USER_ID_CLAIMS is"),
        (
            "oid",
            "5f2c",
            r#"Put "oid" first in SIDECAR_USER_ID_CLAIMS"#,
        ),
        ("name", "Ana", "Unset SIDECAR_OIDC_ISSUERS"),
        ("email", "ana ", "No record can be stored under this id"),
    ] {
        let mut claims = platform.claims("ana");
        claims[claim] = value.into();
        let token = platform.key.sign(&claims);
        platform.add_member(&token, PARTITION, "5F2C", &[]);
        assert_output(check_token(&platform.settings(), &token), 1, &[advice]);
    }
}

#[test]
fn for_a_failing_service_it_names_the_setting_to_check() {
    let platform = Platform::start();
    let closed = format!("http://127.0.0.1:{}", free_port());
    for variable in [
        "SIDECAR_OIDC_ISSUERS",
        "ENTITLEMENTS_BASE_URL",
        "SIDECAR_UPSTREAM_URL",
    ] {
        assert_output(
            platform.settings().set(variable, &closed).run("check", &[]),
            1,
            &["refused", variable],
        );
    }
    let other_server = Mock::start(None, |_| json_response(404, &json!("no")));
    let misdirected = platform
        .settings()
        .set("ENTITLEMENTS_BASE_URL", &other_server.url);
    assert_output(
        misdirected.run("check", &[]),
        1,
        &["404", "ENTITLEMENTS_BASE_URL"],
    );

    let settings = platform.settings();
    platform.state.lock().issuer_name = "https://public.example".into();
    assert_output(
        settings.run("check", &[]),
        1,
        &["https://public.example", "ISSUER=JWKS_URL"],
    );

    let private = Platform::start_with(Some(&CertificateAuthority::new().issue()));
    assert_output(
        private.settings().run("check", &[]),
        1,
        &["certificate", "SIDECAR_CA_FILE"],
    );
}

#[test]
fn a_response_from_the_wrong_server_is_a_fault() {
    let platform = Platform::start();
    for (variable, status) in [
        ("ENTITLEMENTS_BASE_URL", 200),
        ("ENTITLEMENTS_BASE_URL", 400),
        ("SIDECAR_UPSTREAM_URL", 503),
    ] {
        let gateway = Mock::start(None, move |_| {
            let reply = http::Response::builder().status(status);
            reply.body("<html>".into()).unwrap()
        });
        let settings = platform.settings().set(variable, &gateway.url);
        assert_output(
            settings.run("check", &[]),
            1,
            &[&status.to_string(), variable],
        );
    }
}

#[test]
fn an_expired_certificate_or_a_ca_certificate_on_a_server_is_a_fault() {
    let (platform, authority) = (Platform::start(), CertificateAuthority::new());
    let check_with = |certificate: Certificate| {
        let settings = platform.settings().set("SIDECAR_TLS_KEY", &certificate.key);
        settings
            .set("SIDECAR_TLS_CERT", &certificate.chain)
            .run("check", &[])
    };
    assert_output(check_with(authority.issue()), 0, &["its dates are valid"]);
    let expired =
        authority.issue_with(|params| params.not_after = rcgen::date_time_ymd(2021, 1, 1));
    assert_output(check_with(expired), 1, &["expired", "Renew"]);

    let ca_certificate = authority.issue_with(|params| {
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    });
    let private = Platform::start_with(Some(&ca_certificate));
    let settings = private.settings().set("SIDECAR_CA_FILE", &authority.file);
    assert_output(settings.run("check", &[]), 1, &["CA:FALSE"]);
}

#[test]
fn it_shows_the_running_sidecars_status() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    platform.state.lock().entitlements_status = Some(500);
    sidecar.get("ana").expect(503);
    platform.state.lock().entitlements_status = None;
    let same_pod = platform
        .settings()
        .set("SIDECAR_OPS_ADDR", sidecar.ops.to_string());
    let words = [
        "cache mode is timed",
        "entitlements has been down since",
        "500",
    ];
    assert_output(same_pod.run("check", &[]), 0, &words);
}
