//! Whether an issuer's keys can be had, and the setting under which they could.

use std::sync::Arc;

use http::Uri;

use crate::{
    auth::{KeyFetcher, KeySet, KeysError},
    commands::check::report::Report,
    config::{Issuer, Oidc},
    outbound::Fetcher,
};

pub const SIGN_OTHERWISE: &str = "Have the issuer sign with RSA of 2048 to 8192 bits, P-256, P-384 \
    or Ed25519, or unset SIDECAR_OIDC_ISSUERS so that Entitlements vouches.";
const PER_TENANT: &str = "with the tenant's id (a token's tid) in place of the placeholder, once for \
    each tenant that you trust";

async fn key_set(issuer: &Issuer, fetcher: &Arc<Fetcher>) -> Result<KeySet, KeysError> {
    let publisher = KeyFetcher::new(issuer.clone(), fetcher.clone());
    publisher.key_set(Fetcher::TIMEOUT).await
}

pub async fn check(issuer: &Issuer, fetcher: &Arc<Fetcher>, report: &mut Report) {
    let name = &issuer.name;
    let error = match key_set(issuer, fetcher).await {
        Ok(set) => return check_keys(name, &set, report),
        Err(error) => error,
    };
    let finding = format!("{name}: {error}");
    let advice = match error {
        KeysError::Unreachable(_) => {
            return report.unreachable("issuer", &finding, "SIDECAR_OIDC_ISSUERS");
        }
        KeysError::WrongPage(_) => "In SIDECAR_OIDC_ISSUERS, name the issuer as its tokens' iss does. If \
            its discovery document is not under that name, write ISSUER=JWKS_URL with the document's \
            jwks_uri."
            .into(),
        KeysError::Placeholder => format!("Write it in SIDECAR_OIDC_ISSUERS {PER_TENANT}."),
        KeysError::Misnamed { name, keys } => replacement(&name, &keys),
        KeysError::Unnamed { keys } | KeysError::DiscoveryForKeys { keys } => replacement(name, &keys),
    };
    report.fault("issuer", finding, advice);
}

fn check_keys(name: &str, set: &KeySet, report: &mut Report) {
    if set.usable() == 0 {
        return report.fault(
            "issuer",
            format_args!("{name} has {}", set.why_useless()),
            SIGN_OTHERWISE,
        );
    }
    report.ok(
        "issuer",
        format_args!("{name} has signing keys: {}", set.usable()),
    );
    for flaw in &set.flaws {
        let finding = format_args!("{name}: {flaw}, so any token that it signs is refused");
        report.warn("issuer", finding, SIGN_OTHERWISE);
    }
}

/// The name alone might not do: Azure AD B2C, for one, has no discovery document under its name.
fn replacement(name: &str, keys: &Uri) -> String {
    let setting = format!("{}={keys}", name.escape_debug());
    match Issuer::is_template(name) {
        true => format!("In SIDECAR_OIDC_ISSUERS, replace it with {setting} {PER_TENANT}."),
        false => format!(
            "In SIDECAR_OIDC_ISSUERS, replace it with {setting} (ISSUER=JWKS_URL, where the URL may be \
            any by which this pod reaches those keys)."
        ),
    }
}

/// How to trust the issuer that a token names.
pub async fn advice_to_add(name: Option<&str>, oidc: &Oidc, fetcher: &Arc<Fetcher>) -> String {
    let can_be_listed =
        |name: &&str| !name.contains([',', '=']) && !name.contains(char::is_whitespace);
    let Some(name) = name.filter(can_be_listed) else {
        return "It has no iss that a setting can hold. Unset SIDECAR_OIDC_ISSUERS, so that \
            Entitlements vouches."
            .into();
    };
    if name.starts_with("https://") || name.starts_with("http://") {
        return format!("Its issuer is {name:?}. Add that to SIDECAR_OIDC_ISSUERS.");
    }
    let is_it_with_a_scheme = |issuer: &&Issuer| {
        ["https", "http"]
            .iter()
            .any(|scheme| issuer.is_named(&format!("{scheme}://{name}")))
    };
    let known = match oidc.issuers.iter().find(is_it_with_a_scheme) {
        Some(issuer) => key_set(issuer, fetcher).await.ok().map(|set| set.url),
        None => None,
    };
    let name = name.escape_debug();
    match known {
        Some(keys) => {
            format!("Its issuer has no scheme. Add {name}={keys} to SIDECAR_OIDC_ISSUERS.")
        }
        None => format!(
            "Its issuer is not a URL. Add {name}=JWKS_URL to SIDECAR_OIDC_ISSUERS, with the URL of the \
            issuer's key set."
        ),
    }
}
