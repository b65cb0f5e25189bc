//! Warns about claims in `SIDECAR_USER_ID_CLAIMS` that can give two callers the same user id, and
//! so the same user record.

use crate::commands::report::Report;
use crate::{auth::Claims, config::Oidc};

/// The product behind an issuer. In Cognito and Entra, two users can have the same `email`.
#[derive(Clone, Copy, PartialEq)]
pub enum IdentityProvider {
    Cognito,
    Entra,
    Other,
}

impl IdentityProvider {
    fn from_issuer(issuer: &str) -> Self {
        let entra_hosts = [
            "microsoftonline.",
            "sts.windows.net",
            "ciamlogin.com",
            "b2clogin.com",
        ];
        if issuer.contains("cognito-idp") {
            Self::Cognito
        } else if entra_hosts.iter().any(|host| issuer.contains(host)) {
            Self::Entra
        } else {
            Self::Other
        }
    }

    pub fn from_claims(claims: &Claims) -> Self {
        let has = |name| claims.string(name).is_some();
        if has("cognito:username") || has("token_use") {
            Self::Cognito
        } else if has("tid") && has("oid") {
            Self::Entra
        } else {
            Self::from_issuer(claims.issuer().unwrap_or_default())
        }
    }

    fn advice(self) -> String {
        let claim = match self {
            Self::Entra => "oid",
            Self::Cognito | Self::Other => "sub",
        };
        format!(
            "Set SIDECAR_USER_ID_CLAIMS={claim} and store user records under that id, or unset \
            SIDECAR_OIDC_ISSUERS so that the Entitlements service supplies the id."
        )
    }
}

/// Whether the issuer generates the claim's value, so that no user or app can choose it.
pub fn is_issuer_assigned(claim: &str) -> bool {
    matches!(claim, "sub" | "oid")
}

/// Returns the reason why two callers can have the same value of `claim`, if there is one.
pub fn collision_risk(claim: &str, provider: IdentityProvider) -> Option<&'static str> {
    Some(match (claim, provider) {
        ("username" | "cognito:username", _) => {
            "the users Ann and ann get the same lowercased id, and a user can pick an app's id as \
            their name"
        }
        ("preferred_username" | "nickname" | "name" | "given_name" | "family_name", _) => {
            "users may be able to choose it, and it need not be unique"
        }
        ("unique_name" | "upn", _) => "it can be changed, and given to another user",
        ("client_id" | "clientId" | "cid" | "azp" | "appid" | "aud", _) => {
            "it identifies the app, so all of the app's users have the same value"
        }
        (
            "iss" | "tid" | "ver" | "typ" | "acr" | "idp" | "scope" | "scp" | "token_use" | "jti"
            | "sid" | "nonce",
            _,
        ) => "it describes the token or its tenant, not the user",
        ("email", IdentityProvider::Cognito) => {
            "Cognito lets two users have the same address, or addresses that differ only in case"
        }
        ("email", IdentityProvider::Entra) => {
            "Entra does not keep it unique, and may not have verified it"
        }
        _ => return None,
    })
}

fn warn(claim: &str, risk: &str, provider: IdentityProvider, report: &mut Report) {
    let finding = format_args!(
        "with the claim {claim:?} as the user id, two callers can share a record: {risk}"
    );
    report.warn("user id", finding, provider.advice());
}

/// Lists the risky claims in the settings. It stops at a claim that every token has, because the
/// claims after that one are never used.
fn risks_in_settings(oidc: &Oidc) -> impl Iterator<Item = (&str, &'static str, IdentityProvider)> {
    let providers = || {
        oidc.issuers
            .iter()
            .map(|issuer| IdentityProvider::from_issuer(&issuer.name))
    };
    let is_in_every_token = move |claim: &str| {
        claim == "sub" || claim == "oid" && providers().all(|it| it == IdentityProvider::Entra)
    };
    let claims = oidc.user_id_claims.iter().map(String::as_str);
    claims
        .take_while(move |claim| !is_in_every_token(claim))
        .filter_map(move |claim| {
            providers()
                .find_map(|provider| Some((claim, collision_risk(claim, provider)?, provider)))
        })
}

pub fn check_settings(oidc: &Oidc, report: &mut Report) {
    for (claim, risk, provider) in risks_in_settings(oidc) {
        warn(claim, risk, provider, report);
    }
}

/// Warns about a risk that this token reveals, unless [`check_settings`] has reported it.
pub fn check_token(claims: &Claims, oidc: &Oidc, report: &mut Report) {
    let Some((claim, id)) = claims.id_claim(oidc) else {
        return;
    };
    if risks_in_settings(oidc).any(|(known, ..)| known == claim) {
        return;
    }
    let provider = IdentityProvider::from_claims(claims);
    let may_differ_by_case = claim != "email"
        && !is_issuer_assigned(claim)
        && id.contains(|c: char| c.is_ascii_uppercase());
    if let Some(risk) = collision_risk(claim, provider) {
        warn(claim, risk, provider, report);
    } else if claims.is_unverified(claim) {
        warn(claim, "the issuer has not verified it", provider, report);
    } else if may_differ_by_case {
        let risk = "ids are lowercased, but this claim has capitals and may be case-sensitive";
        warn(claim, risk, provider, report);
    }
}
