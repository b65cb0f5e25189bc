//! Tests of the command line and its settings, with the helpers that they share.

mod check;
mod dev;
mod mangled;
mod secrets;
mod settings;
mod store_urls;
mod tls_files;

use crate::support::{Certificate, Platform, Settings};

/// Asserts that `check` fails with a line that has both `variable` and `words`, and returns its
/// output. `check` reads the settings as `serve` does, but exits even if it accepts a bad one.
#[track_caller]
fn assert_refused(settings: &Settings, variable: &str, words: &str) -> String {
    let (code, output) = settings.run("check", &[]);
    let is_named = |line: &str| line.contains(variable) && line.contains(words);
    assert!(
        code == 1 && output.lines().any(is_named),
        "{variable}, {words:?}: {code}: {output}"
    );
    output
}

#[track_caller]
fn assert_passes(settings: &Settings) -> String {
    let (code, output) = settings.run("check", &[]);
    assert_eq!(code, 0, "{output}");
    output
}

/// Returns valid settings under which the sidecar reads `variable` instead of ignoring it.
fn settings_that_read(variable: &str, platform: &Platform, certificate: &Certificate) -> Settings {
    let settings = platform
        .settings()
        .set("SIDECAR_UPSTREAM_URL", &platform.issuer.url);
    match variable {
        "SIDECAR_STORE_PASSWORD_FILE" => settings.on("redis://127.0.0.1:1"),
        "SIDECAR_TLS_CERT" | "SIDECAR_TLS_KEY" => settings
            .set("SIDECAR_TLS_CERT", &certificate.chain)
            .set("SIDECAR_TLS_KEY", &certificate.key),
        "SIDECAR_STORE_TLS_CERT" | "SIDECAR_STORE_TLS_KEY" => settings
            .on("rediss://127.0.0.1:1")
            .set("SIDECAR_STORE_TLS_CERT", &certificate.chain)
            .set("SIDECAR_STORE_TLS_KEY", &certificate.key),
        _ => settings,
    }
}
