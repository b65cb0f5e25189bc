//! Tests of how settings are read, refused and documented.

use std::fs;

use policy_sidecar::config::settings;

use crate::support::*;

#[test]
fn a_bad_setting_stops_start_up_and_is_named() {
    let platform = Platform::start();
    let used_address = platform.issuer.url.replace("http://", "");
    let not_pem = project_file("Cargo.toml").display().to_string();
    for (variable, value) in [
        ("ENABLE_USER_API_SUPPORT", "maybe"),
        ("CACHE_EXPIRE_TIME", "0"),
        ("CACHE_EXPIRE_TIME", "1.5"),
        ("CACHE_EXPIRE_TIME", "31536001"),
        ("ENTITLEMENTS_BASE_URL", ""),
        ("ENTITLEMENTS_BASE_URL", "127.0.0.1:1"),
        ("SIDECAR_STORE_URL", " \n"),
        ("SIDECAR_STORE_URL", "postgres://127.0.0.1:1"),
        ("SIDECAR_KEY_PREFIX", "a b"),
        ("SIDECAR_UPSTREAM_URL", "http://127.0.0.1:1/api/policy"),
        ("SIDECAR_UPSTREAM_TIMEOUT", "0"),
        ("SIDECAR_LOCAL_ADDR", "0.0.0.0:0"),
        ("SIDECAR_LOCAL_ADDR", &used_address),
        ("SIDECAR_SERVICE_ADDR", "tcp://127.0.0.1:8191"),
        ("SIDECAR_OPS_ADDR", "8192"),
        ("SIDECAR_TLS_CERT", &not_pem),
        ("SIDECAR_CA_FILE", &not_pem),
        ("SIDECAR_CA_FILE", "/no/such/file"),
        ("SIDECAR_OIDC_ISSUERS", "issuer"),
        ("SIDECAR_OIDC_AUDIENCES", ""),
        ("SIDECAR_OIDC_AUDIENCES", "[a b]"),
        ("SIDECAR_USER_ID_CLAIMS", " , "),
        ("SIDECAR_TRUST_UNVERIFIED_EMAIL", "2"),
        ("SIDECAR_TRUST_UNVERIFIED_TOKENS", "2"),
        (
            "SIDECAR_ADMIN_GROUPS",
            "service.policy.admin@osdu.example.com",
        ),
        ("SIDECAR_READER_GROUPS", "users viewers"),
        ("SIDECAR_ENTITLEMENTS_CACHE_TIME", "-1"),
        ("SIDECAR_MAX_STALENESS", "1e300"),
        ("SIDECAR_CACHE_SIZE", "32"),
        ("SIDECAR_TIMEOUT", "0s"),
        ("SIDECAR_DRAIN_TIMEOUT", "long"),
        ("SIDECAR_EXTRA_COUNTRY_CODES", "XKX"),
        ("SIDECAR_THREADS", "0"),
        ("SIDECAR_LOG_LEVEL", "loud"),
        ("SIDECAR_LOG_FORMAT", "xml"),
    ] {
        let (code, output) = platform.settings().set(variable, value).run("serve", &[]);
        assert!(
            code == 1 && output.contains(variable),
            "{variable}={value:?} gave {code}: {output}"
        );
    }
}

#[test]
fn an_error_never_repeats_a_secret() {
    let platform = Platform::start();
    let redis = platform
        .settings()
        .set("SIDECAR_STORE_URL", "redis://127.0.0.1:1");
    for (variable, value) in [
        (
            "SIDECAR_STORE_URL",
            "redis://app:hunter2/hunter2@127.0.0.1:1",
        ),
        ("SIDECAR_STORE_URL", "redis://app:hunter2@127.0.0.1:port"),
        ("SIDECAR_STORE_URL", "redis://127.0.0.1:1?hunter2=hunter2"),
        ("SIDECAR_STORE_URL", "hunter2://hunter2"),
        ("SIDECAR_STORE_URL", "dynamodb://key:hunter2@table"),
        ("SIDECAR_STORE_PASSWORD_FILE", "hunter2"),
        ("SIDECAR_UPSTREAM_URL", "http://app:hunter2@127.0.0.1:1"),
        ("SIDECAR_CA_FILE", "-----BEGIN PRIVATE KEY-----\nhunter2\n"),
    ] {
        let (code, output) = redis.clone().set(variable, value).run("serve", &[]);
        assert!(
            code == 1 && output.contains(variable) && !output.contains("hunter2"),
            "{value}: {output}"
        );
    }
}

#[test]
fn extra_whitespace_and_windows_encodings_are_accepted() {
    let authority = CertificateAuthority::new();
    let platform = Platform::start_with(Some(&authority.issue()));
    let redis = Redis::start_with(&["--requirepass", "pass word"]);
    let folder = tempfile::tempdir().unwrap();
    let saved_on_windows = |name: &str, text: &str| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        fs::write(
            folder.path().join(name),
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        )
        .unwrap();
        format!("{}\n", folder.path().join(name).display())
    };
    let [other, ours] = [&CertificateAuthority::new(), &authority]
        .map(|authority| fs::read_to_string(&authority.file).unwrap());
    let bundle = format!(
        "# our roots\n{}{}",
        other.trim_end(),
        ours.replace('\n', "\n    ")
    );
    let sidecar = platform
        .settings()
        .set("SIDECAR_CA_FILE", saved_on_windows("ca.pem", &bundle))
        .set(
            "SIDECAR_STORE_PASSWORD_FILE",
            saved_on_windows("password", "pass word\n"),
        )
        .set("SIDECAR_STORE_URL", format!("{}/\r\n", redis.url()))
        .set(
            "ENTITLEMENTS_BASE_URL",
            format!(" {}/\n", platform.entitlements.url),
        )
        .set("SIDECAR_OIDC_AUDIENCES", format!("other , {AUDIENCE}\n"))
        .set("SIDECAR_ADMIN_GROUPS", "")
        .set("CACHE_EXPIRE_TIME", "2.592e+06")
        .start();
    sidecar.put_country("ana", "NO");
    assert!(
        sidecar.read_own(&platform.token("ana")).json()["ttl"]
            .as_u64()
            .unwrap()
            > 2_591_000
    );
}

#[test]
fn a_flag_overrides_its_variable() {
    let platform = Platform::start();
    let mut command = platform
        .settings()
        .set("CACHE_EXPIRE_TIME", "100")
        .command("serve");
    let sidecar = Sidecar::spawn(
        command.args(["--cache-expire-time", "1h"]),
        &platform.admin_token,
    );
    sidecar.put_country("ana", "NO");
    assert!(sidecar.get("ana").json()["ttl"].as_u64().unwrap() > 3000);
}

#[test]
fn the_settings_page_has_every_setting_and_its_default() {
    let page = fs::read_to_string(project_file("docs/settings.md")).unwrap();
    let rows = page
        .lines()
        .take_while(|line| *line != "## Going out through a proxy")
        .filter(|line| line.starts_with("| `"))
        .map(|line| {
            line.split('|')
                .skip(1)
                .take(2)
                .map(str::trim)
                .collect::<Vec<_>>()
                .join(" ")
        });
    let documented: Vec<_> = rows.collect();
    let row = |setting: &&settings::Setting| {
        format!(
            "`{}` {}",
            setting.variable,
            setting
                .default
                .map_or("none".into(), |value| format!("`{value}`"))
        )
    };
    let expected: Vec<_> = settings::ALL.iter().map(row).collect();
    for row in &expected {
        let count = documented.iter().filter(|it| *it == row).count();
        assert!(count == 1, "docs/settings.md needs one row for {row}");
    }
    for row in &documented {
        assert!(expected.contains(row), "docs/settings.md has a stale {row}");
    }
}

#[test]
fn every_command_has_examples_and_completions() {
    let run = |arguments: &[&str]| {
        String::from_utf8(binary().args(arguments).output().unwrap().stdout).unwrap()
    };
    let completions = ["bash", "zsh", "fish"].map(|shell| run(&["completions", shell]));
    for command in ["serve", "dev", "check", "rego", "inject", "webhook"] {
        assert!(
            run(&[command, "--help"]).contains(&format!("\n  policy-sidecar {command}")),
            "{command}"
        );
        assert!(
            completions
                .iter()
                .all(|script| script.contains(command) && script.contains("store-url"))
        );
    }
}
