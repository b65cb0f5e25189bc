//! Settings that the sidecar can run with, but that seem not to do what was meant.

use std::env;

use super::{
    environment,
    settings::*,
    slip::Slip,
    store_url::StoreUrl,
    tls,
    values::{BadSetting, Values},
};

/// Nearly any text is a possible value of these.
const NAMES: [&Setting; 6] = [
    SIDECAR_KEY_PREFIX,
    SIDECAR_SEARCH_RULE,
    SIDECAR_OIDC_AUDIENCES,
    SIDECAR_USER_ID_CLAIMS,
    SIDECAR_ADMIN_GROUPS,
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
    let mut doubts = Vec::new();
    for setting in NAMES {
        if let Ok(Some(text)) = values.text(setting) {
            let doubt = doubt_about_name(setting, text);
            doubts.extend(doubt.map(|doubt| BadSetting::new(setting, doubt)));
        }
    }
    for setting in TLS_FILES {
        if let Ok(Some(path)) = values.path(setting) {
            let found = tls::warnings(setting, &path).into_iter();
            doubts.extend(found.map(|doubt| BadSetting::new(setting, doubt)));
        }
    }
    if let Ok(Some(StoreUrl::DynamoDb { .. })) = values.optional(SIDECAR_STORE_URL, str::parse) {
        doubts.extend(environment::aws_doubts());
    }
    doubts.extend(system_roots());
    doubts
}

fn doubt_about_name(setting: &Setting, text: &str) -> Option<String> {
    let mut items = text.split([',', '\n']).map(str::trim);
    let is_several = |item: &str| {
        !item.starts_with('#') && (item.contains([' ', ';', '{', '}']) || item.contains("\\n"))
    };
    if Slip::suspect(text) == Some(Slip::Base64) {
        Some(Slip::Base64.to_string())
    } else if setting.value_name == "LIST" && items.any(is_several) {
        Some("an item has a space, ; { } or a written \\n in it, and only commas and line ends part a list".into())
    } else if text.contains(['$', '%']) || text.starts_with("map[") {
        Some("the value looks like a variable or a template that was not expanded".into())
    } else {
        None
    }
}

/// Either variable replaces the system's roots, even with none.
fn system_roots() -> Option<BadSetting> {
    let is_set = |variable: &&str| env::var_os(variable).is_some();
    let variable = ["SSL_CERT_FILE", "SSL_CERT_DIR"].into_iter().find(is_set)?;
    let problem = "it leads to no PEM certificate, so none of the system's roots is trusted";
    let has_none = rustls_native_certs::load_native_certs().certs.is_empty();
    has_none.then(|| BadSetting::of_variable(variable, problem))
}

/// For a command that serves.
pub fn log_warnings(values: &Values) {
    for doubt in warnings(values) {
        tracing::warn!("{doubt}");
    }
}
