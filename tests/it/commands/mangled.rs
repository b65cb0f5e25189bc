//! Tests of values that an env file, a Secret or a template has changed.

use base64::{Engine, prelude::BASE64_STANDARD};
use policy_sidecar::config::settings;

use super::{assert_passes, assert_refused, settings_that_read};
use crate::support::*;

#[test]
fn an_ambiguous_unit_is_refused_in_every_time_setting() {
    let platform = Platform::start();
    let with = |variable, value| platform.settings().set(variable, value);
    for time in settings::ALL
        .iter()
        .filter(|setting| setting.value_name == "TIME")
    {
        for value in ["10M", "1h 30M", "0M"] {
            assert_refused(
                &with(time.variable, value),
                time.variable,
                "minutes or months",
            );
        }
    }
    for (variable, value, advice) in [
        ("CACHE_EXPIRE_TIME", "1 5m", "a unit after each number"),
        ("CACHE_EXPIRE_TIME", "1y", "365d"),
        (
            "CACHE_EXPIRE_TIME",
            "18446744073709551615s 1000ms",
            "expected seconds",
        ),
    ] {
        assert_refused(&with(variable, value), variable, advice);
    }
    for (value, seconds) in [("10m", 600), ("365d", 31_536_000), ("1month", 2_630_016)] {
        let mut sidecar = with("CACHE_EXPIRE_TIME", value).start();
        sidecar.put_country("ana", "NO");
        sidecar
            .process
            .wait_until("the write is audited with its ttl", |process| {
                process
                    .logged("target", "audit")
                    .iter()
                    .any(|line| line["ttl"] == seconds)
            });
    }
}

#[test]
fn a_mangled_prefix_is_refused_and_can_be_kept_verbatim() {
    let platform = Platform::start();
    let redis = Redis::start();
    let with = |prefix| {
        platform
            .settings()
            .on(&redis.url())
            .set("SIDECAR_KEY_PREFIX", prefix)
    };
    let assert_writes_under = |settings: Settings, prefix: &str| {
        settings.start().put_country("ana", "NO");
        assert_eq!(
            redis.cli(&["DEL", &format!("{prefix}:osdu:ana")]),
            "1",
            "{prefix}"
        );
    };
    for prefix in [
        "\"live\"",
        "'live'",
        "\"\"",
        "osdu-$(ENV)",
        "$ENV",
        "null",
        "bGl2ZQ==",
        "2.0240101e+07",
        "live\\n",
    ] {
        let output = assert_refused(&with(prefix), "SIDECAR_KEY_PREFIX", " and set ");
        let (variable, value) = output
            .trim()
            .rsplit(' ')
            .next()
            .unwrap()
            .split_once('=')
            .unwrap();
        assert_writes_under(with(prefix).set(variable, value), prefix);
    }
    for prefix in [
        "{osdu}",
        "[test]",
        "#1",
        "it's-live",
        "a$b",
        "%22live%22",
        "none",
    ] {
        assert_writes_under(with(prefix), prefix);
    }
}

#[test]
fn every_setting_refuses_a_mangled_value_with_its_cause() {
    let platform = Platform::start();
    let certificate = CertificateAuthority::new().issue();
    for setting in settings::ALL {
        let variable = setting.variable;
        let good = setting.default.unwrap_or("good");
        let base = settings_that_read(variable, &platform, &certificate);
        // Any text may name a file, so a mangled path is refused only because it does not exist.
        let expected = |cause| match setting.value_name {
            "FILE" => "no such file",
            _ => cause,
        };
        for (value, cause) in [
            (format!("\"{good}\""), "has quotes"),
            (format!("{good} # why"), "# comment"),
            (format!("{variable}={good}"), "NAME="),
            (format!("{good}\u{200b}"), "invisible"),
            ("$(VALUE)".into(), "not expanded"),
            ("${VALUE}".into(), "not expanded"),
            ("<nil>".into(), "a missing one"),
            ("null".into(), "a missing one"),
        ] {
            assert_refused(
                &base.clone().set(variable, value),
                variable,
                expected(cause),
            );
        }
        if variable != "SIDECAR_OIDC_AUDIENCES" {
            let encoded = BASE64_STANDARD.encode(format!("{good}\n"));
            assert_refused(&base.set(variable, encoded), variable, expected("base64"));
        }
    }
}

#[test]
fn a_list_from_yaml_is_refused_and_a_number_from_helm_is_read() {
    let platform = Platform::start();
    for (value, advice) in [
        ("- a\n- b", "join"),
        ("map[a:b]", "join"),
        ("a,b\"", "quotes"),
        ("a\n# retired: b, c", "comment"),
        ("2.3456789e+17", "Helm"),
    ] {
        let settings = platform.settings().set("SIDECAR_OIDC_AUDIENCES", value);
        assert_refused(&settings, "SIDECAR_OIDC_AUDIENCES", advice);
    }
    let numbers = platform
        .settings()
        .set("SIDECAR_CACHE_SIZE", "3.3554432e+07")
        .set("SIDECAR_THREADS", "2.0");
    numbers.start().put_country("ana", "NO");
}

#[test]
fn a_suspicious_value_that_may_be_intended_gets_a_warning() {
    let platform = Platform::start();
    for (variable, value, words) in [
        ("SIDECAR_OIDC_AUDIENCES", "b3NkdS1hcGk=", "base64"),
        ("SIDECAR_USER_ID_CLAIMS", "ZW1haWwsc3Vi", "base64"),
        ("SIDECAR_USER_ID_CLAIMS", "email sub", "only commas"),
        ("SIDECAR_USER_ID_CLAIMS", "{email,sub}", "only commas"),
        ("SIDECAR_ADMIN_GROUPS", "a;b", "only commas"),
        ("SIDECAR_KEY_PREFIX", "osdu-$env", "not expanded"),
        ("SIDECAR_KEY_PREFIX", "%ENV%", "not expanded"),
        ("SSL_CERT_FILE", "\"/etc/roots.pem\"", "no PEM certificate"),
    ] {
        let settings = platform.settings().set(variable, value);
        for output in [assert_passes(&settings), settings.start().process.output()] {
            let warns = |line: &str| line.contains(variable) && line.contains(words);
            assert!(output.lines().any(warns), "{output}");
        }
    }
}

#[test]
fn a_variable_that_the_aws_sdk_would_misread_is_refused() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let endpoint = dynamodb.endpoint();
    // This overrides AWS_ENDPOINT_URL, so no call leaves loopback when the SDK ignores that one.
    let base = platform
        .settings()
        .on_dynamodb(&endpoint)
        .set("AWS_ENDPOINT_URL_DYNAMODB", &endpoint);
    for (variable, value, cause) in [
        ("AWS_ENDPOINT_URL", &*format!("\"{endpoint}\""), "quotes"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:1", "http://"),
        ("AWS_REGION", "us-east-1\r", "line end"),
        ("AWS_REGION", "", "such as us-east-1"),
        ("AWS_REGION", "dXMtZWFzdC0x", "base64"),
        ("AWS_ACCESS_KEY_ID", "${KEY}", "not expanded"),
        ("AWS_SECRET_ACCESS_KEY", "hunter2\n", "line end"),
    ] {
        let output = assert_refused(&base.clone().set(variable, value), variable, cause);
        assert!(!output.contains("hunter2"));
    }
    assert_passes(
        &base
            .set("AWS_SESSION_TOKEN", "token\n")
            .set("AWS_ROLE_ARN", ""),
    );
    assert_passes(&platform.settings().set("AWS_REGION", "\"unused\""));
}

#[test]
fn a_token_file_may_hold_a_header_quotes_or_json() {
    let platform = Platform::start();
    let token = &platform.admin_token;
    let file = tempfile::NamedTempFile::new().unwrap();
    let check = |saved: String| {
        std::fs::write(&file, saved).unwrap();
        let arguments = [
            "--partition",
            PARTITION,
            "--token-file",
            file.path().to_str().unwrap(),
        ];
        platform.settings().run("check", &arguments)
    };
    for saved in [
        format!("Authorization: bearer {token}\r\n"),
        format!("'{token}'"),
        format!(r#"{{"access_token": "{token}", "expires_in": 300}}"#),
    ] {
        let (code, output) = check(saved);
        assert!(code == 0 && output.contains("is an admin"), "{output}");
    }
    let (code, output) = check(format!("{}\n{}", &token[..76], &token[76..]));
    assert!(code == 1 && output.contains("one line"), "{output}");
}
