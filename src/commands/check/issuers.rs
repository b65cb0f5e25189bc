//! Checks that each OIDC issuer's keys can be fetched. If they cannot, it suggests a value for
//! `SIDECAR_OIDC_ISSUERS` that would work.

use std::sync::Arc;

use http::Uri;

use crate::{
    auth::{KeyFetcher, KeySet, KeysError},
    commands::report::Report,
    config::{Issuer, Oidc},
    outbound::{Fetcher, Outbound},
};

pub const USE_SUPPORTED_KEY: &str = "Have the issuer sign with RSA of 2048 to 8192 bits, P-256, \
    P-384 or Ed25519, or unset SIDECAR_OIDC_ISSUERS so that the Entitlements service verifies \
    tokens.";
const FILL_IN_TENANT: &str = "Put the tenant's id (a token's tid claim) in place of the \
    placeholder, with one entry for each tenant that you trust.";

pub async fn check(oidc: &Oidc, outbound: &Outbound, report: &mut Report) {
    for issuer in &oidc.issuers {
        match fetch_keys(issuer, outbound).await {
            Ok(set) => report_keys(&issuer.name, &set, report),
            Err(error) => report_error(&issuer.name, error, report),
        }
    }
}

async fn fetch_keys(issuer: &Issuer, outbound: &Outbound) -> Result<KeySet, KeysError> {
    let fetcher = KeyFetcher::new(issuer.clone(), Arc::new(Fetcher::new(outbound)));
    fetcher.fetch(Fetcher::TIMEOUT).await
}

fn report_keys(name: &str, set: &KeySet, report: &mut Report) {
    if let Some(error) = set.error() {
        return report.fault("issuer", format_args!("{name}: {error}"), USE_SUPPORTED_KEY);
    }
    report.ok(
        "issuer",
        format_args!("{name} has signing keys ({} usable)", set.usable_keys()),
    );
    for problem in &set.problems {
        let finding = format_args!("{name}: {problem}, so tokens signed with it are rejected");
        report.warn("issuer", finding, USE_SUPPORTED_KEY);
    }
}

fn report_error(name: &str, error: KeysError, report: &mut Report) {
    let finding = format!("{name}: {error}");
    let advice = match error {
        KeysError::Unreachable(_) => {
            return report.unreachable("issuer", &finding, "SIDECAR_OIDC_ISSUERS");
        }
        KeysError::WrongDocument(_) => "In SIDECAR_OIDC_ISSUERS, write the issuer exactly as in \
            its tokens' iss claim. If its discovery document is not under that URL, write \
            ISSUER=JWKS_URL, where JWKS_URL is the document's jwks_uri."
            .into(),
        KeysError::Placeholder => format!("Edit SIDECAR_OIDC_ISSUERS. {FILL_IN_TENANT}"),
        KeysError::IssuerMismatch { name, keys } => advice_to_replace(&name, &keys),
        KeysError::NoIssuerField { keys } | KeysError::DiscoveryInsteadOfKeys { keys } => {
            advice_to_replace(name, &keys)
        }
    };
    report.fault("issuer", finding, advice);
}

/// The advice includes the keys' URL, because some issuers, such as Azure AD B2C, have no discovery
/// document under their name.
fn advice_to_replace(name: &str, keys: &Uri) -> String {
    let advice = format!(
        "In SIDECAR_OIDC_ISSUERS, replace this issuer with {}={keys} (the form is \
        ISSUER=JWKS_URL, and any URL at which this pod can reach those keys will do).",
        name.escape_debug()
    );
    if Issuer::is_template(name) {
        format!("{advice} {FILL_IN_TENANT}")
    } else {
        advice
    }
}

/// Says how to trust the issuer `name`, which comes from a token's `iss` claim.
pub async fn advice_to_add(name: Option<&str>, oidc: &Oidc, outbound: &Outbound) -> String {
    let can_be_listed =
        |name: &&str| !name.contains([',', '=']) && !name.contains(char::is_whitespace);
    let Some(name) = name.filter(can_be_listed) else {
        return "The token's iss claim is missing, or cannot be written in a setting. Unset \
            SIDECAR_OIDC_ISSUERS, so that the Entitlements service verifies tokens."
            .into();
    };
    if name.starts_with("https://") || name.starts_with("http://") {
        return format!("The token's issuer is {name:?}. Add that to SIDECAR_OIDC_ISSUERS.");
    }
    let differs_only_by_scheme = |issuer: &&Issuer| {
        ["https", "http"]
            .iter()
            .any(|scheme| issuer.is_named(&format!("{scheme}://{name}")))
    };
    let keys_url = match oidc.issuers.iter().find(differs_only_by_scheme) {
        Some(issuer) => fetch_keys(issuer, outbound).await.ok().map(|set| set.url),
        None => None,
    };
    let name = name.escape_debug();
    match keys_url {
        Some(keys) => format!(
            "The token gives its issuer without a URL scheme. Add {name}={keys} to \
            SIDECAR_OIDC_ISSUERS."
        ),
        None => format!(
            "The token's issuer is not a URL. Add {name}=JWKS_URL to SIDECAR_OIDC_ISSUERS, where \
            JWKS_URL is the URL of the issuer's key set."
        ),
    }
}
