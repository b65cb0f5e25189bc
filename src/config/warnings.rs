//! Warnings about settings that are valid, but probably do not do what the operator intended.

use std::env;

use super::{
    mangling::{Mangling, may_be_base64},
    settings::*,
    tls,
    values::{BadSetting, Values},
};

/// Nearly any text is valid for these settings, and a wrong value changes who has access.
const FREE_TEXT: [&Setting; 8] = [
    SIDECAR_KEY_PREFIX,
    SIDECAR_SEARCH_RULE,
    SIDECAR_OIDC_AUDIENCES,
    SIDECAR_USER_ID_CLAIMS,
    SIDECAR_ADMIN_GROUPS,
    SIDECAR_AUDITOR_GROUPS,
    SIDECAR_OVERRIDE_GROUPS,
    SIDECAR_READER_GROUPS,
];

const TLS_FILES: [&Setting; 5] = [
    SIDECAR_CA_FILE,
    SIDECAR_TLS_CERT,
    SIDECAR_TLS_KEY,
    SIDECAR_STORE_TLS_CERT,
    SIDECAR_STORE_TLS_KEY,
];

pub fn warnings(values: &Values) -> Vec<BadSetting> {
    let mut warnings = Vec::new();
    for setting in FREE_TEXT {
        if let Ok(Some(text)) = values.text(setting)
            && let Some(problem) = free_text_warning(setting, text)
        {
            warnings.push(BadSetting::new(setting, problem));
        }
    }
    for setting in TLS_FILES {
        if let Ok(Some(path)) = values.path(setting) {
            for problem in tls::warnings(setting, &path) {
                warnings.push(BadSetting::new(setting, problem));
            }
        }
    }
    warnings.extend(system_roots_warning());
    warnings
}

pub fn log_warnings(values: &Values) {
    for warning in warnings(values) {
        tracing::warn!("{warning}");
    }
}

fn free_text_warning(setting: &Setting, text: &str) -> Option<String> {
    let mut items = text.split([',', '\n']).map(str::trim);
    let has_separator = |item: &str| {
        !item.starts_with('#') && (item.contains([' ', ';', '{', '}']) || item.contains("\\n"))
    };
    if may_be_base64(text) || Mangling::detect(text) == Some(Mangling::Base64) {
        Some(Mangling::Base64.to_string())
    } else if setting.value_name == "LIST" && items.any(has_separator) {
        Some("an item contains a space, a semicolon, a brace or a literal \\n, but only commas and line ends separate items".into())
    } else if text.contains(['$', '%']) || text.starts_with("map[") {
        Some("the value looks like a variable or a template that was not expanded".into())
    } else {
        None
    }
}

/// Either variable replaces the system's root certificates, even if it points to no certificate.
fn system_roots_warning() -> Option<BadSetting> {
    let is_set = |variable: &&str| env::var_os(variable).is_some();
    let variable = ["SSL_CERT_FILE", "SSL_CERT_DIR"].into_iter().find(is_set)?;
    let problem = "it points to no PEM certificate, so no system root certificate is trusted";
    let has_none = rustls_native_certs::load_native_certs().certs.is_empty();
    has_none.then(|| BadSetting::for_variable(variable, problem))
}
