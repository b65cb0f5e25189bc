//! Tests that a secret which is pasted into the wrong setting is refused and never printed.

use base64::{Engine, prelude::BASE64_STANDARD};
use policy_sidecar::config::settings;

use super::{assert_refused, settings_that_read};
use crate::support::*;

/// Returns each form in which a secret may be pasted, with a part of it that must never be shown.
fn pasted_secrets(platform: &Platform, certificate: &Certificate) -> Vec<(String, String)> {
    let pem = std::fs::read_to_string(&certificate.key).unwrap();
    let body: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    let encoded = BASE64_STANDARD.encode(&pem);
    let token = &platform.admin_token;
    let url = "redis://:hunter2@127.0.0.1:1";
    [
        (&*pem, &body[48..60]),
        (&pem.replace('\n', " "), &body[48..60]),
        (&pem.replace('\n', "\\n"), &body[48..60]),
        (&body, &body[48..60]),
        (&encoded, &encoded[100..112]),
        (token, &token[token.len() - 12..]),
        (url, "hunter2"),
    ]
    .map(|(value, part)| (value.to_owned(), part.to_owned()))
    .into()
}

#[test]
fn no_setting_accepts_or_shows_a_secret() {
    let platform = Platform::start();
    let certificate = CertificateAuthority::new().issue();
    for setting in settings::ALL {
        let variable = setting.variable;
        let mut secrets = pasted_secrets(&platform, &certificate);
        secrets.retain(|(value, _)| variable != "SIDECAR_STORE_URL" || !value.contains("://"));
        // In a free-text setting, a password is indistinguishable from a valid value.
        if !["TEXT", "LIST", "RULE"].contains(&setting.value_name) {
            secrets
                .extend(["hunter2", "/Hunter2/K7MDENG"].map(|word| (word.into(), "unter2".into())));
        }
        for (value, part) in secrets {
            let settings =
                settings_that_read(variable, &platform, &certificate).set(variable, value);
            let output = assert_refused(&settings, variable, "");
            assert!(!output.contains(&part), "{output}");
        }
    }
}

#[test]
fn no_flag_or_unexpected_argument_shows_a_secret() {
    let platform = Platform::start();
    let certificate = CertificateAuthority::new().issue();
    let chain = certificate.chain.to_str().unwrap();
    let webhook = ["webhook", "--image", "a", "--tls-cert", chain, "--addr"];
    for (value, part) in pasted_secrets(&platform, &certificate) {
        for words in [
            &[&webhook[..], &["127.0.0.1:0", "--tls-key"]].concat()[..],
            &webhook,
            &["check", "--partition", PARTITION, "--token-file"],
            &["check", "--token-file", "/no/such/file", "--partition"],
            &["inject", "--image", "a", "--file"],
            &["check"],
            &["completions"],
        ] {
            let (code, output) = platform
                .settings()
                .run(words[0], &[&words[1..], &[&value]].concat());
            assert!(code != 0 && !output.contains(&part), "{words:?}: {output}");
        }
    }
    let key = std::fs::read_to_string(&certificate.key).unwrap();
    let manifest = project_file("k8s/opa/deployment.yaml");
    for flags in [
        [format!("--image={key}"), "--workload=opa".into()],
        ["--image=a".into(), format!("--workload={key}")],
    ] {
        let words = ["-f", manifest.to_str().unwrap(), &flags[0], &flags[1]];
        let (code, output) = platform.settings().run("inject", &words);
        assert!(code == 1 && !output.contains("BEGIN"), "{output}");
    }
    let (_, output) = platform
        .settings()
        .run("check", &["--store-ulr", "hunter2"]);
    assert!(
        output.contains("--store-ulr") && output.contains("--store-url"),
        "{output}"
    );
}

#[test]
fn a_mistyped_path_is_still_shown() {
    let platform = Platform::start();
    let large = tempfile::NamedTempFile::new().unwrap();
    large.as_file().set_len(5 << 20).unwrap();
    for (path, words) in [
        ("/no/such/file", "/no/such/file: there is no such file"),
        ("Root-CA.crt", "Root-CA.crt: there is no such file"),
        (env!("CARGO_MANIFEST_DIR"), "is a folder"),
        (large.path().to_str().unwrap(), "larger than"),
    ] {
        assert_refused(
            &platform.settings().set("SIDECAR_CA_FILE", path),
            "SIDECAR_CA_FILE",
            words,
        );
    }
}
