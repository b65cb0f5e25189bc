//! Checks one user's token: whether it is accepted, its user id, and the user's rights.
//!
//! The id can come from the token's claims and from OSDU's Entitlements service. Both are shown,
//! because a record that is stored under one is not found under the other.

use std::time::Instant;

use http::HeaderValue;

use super::{
    id_claims::{self, IdentityProvider},
    issuers,
};
use crate::{
    auth::{
        self, BadToken, Caller, Claims, Entitlements, Jwt, Member, SignatureCheck, Token, Verifier,
    },
    commands::report::Report,
    config::{Oidc, UserApi},
    ops::Metrics,
    outbound::{Fetcher, Outbound},
    record::{Partition, UserId},
    timeouts,
};

const GET_NEW_TOKEN: &str = "Get a new token, and check this machine's clock.";

/// Returns the id under which the sidecar would look up this user's record.
pub async fn check(
    text: &str,
    partition: &Partition,
    api: &UserApi,
    outbound: &Outbound,
    report: &mut Report,
) -> Option<UserId> {
    let Ok(token) = &Token::new(text.as_bytes()) else {
        let advice = "Put one token in the file given as --token-file.";
        report.fault("token", "the token file is empty", advice);
        return None;
    };
    let claims = Jwt::parse(token).ok().map(|jwt| jwt.claims);
    let claims_id = match &api.oidc {
        Some(oidc) => verify(token, claims.as_ref(), oidc, outbound, report).await,
        None => None,
    };

    let health = Metrics::default().dependency("entitlements", &api.entitlements.url);
    let signature_check = SignatureCheck::new(api, &Metrics::default());
    let entitlements = Entitlements::new(
        &api.entitlements,
        outbound,
        health.clone(),
        Default::default(),
        signature_check.clone(),
    );
    let caller = Caller {
        token,
        partition,
        correlation_id: &HeaderValue::from_static("policy-sidecar-check"),
        deadline: deadline(),
    };
    let member = match entitlements.member(caller, claims_id.is_some()).await {
        Ok(member) => member,
        Err(error) => {
            match signature_check.and_then(|check| check.error()) {
                Some(cause) => report.fault(
                    "token",
                    "Entitlements cannot be trusted to verify it",
                    cause,
                ),
                None => report_entitlements_error(&error, health.error(), text.len(), report),
            }
            return claims_id;
        }
    };
    if signature_check.is_some() && claims.is_some() {
        report.ok("token", "Entitlements rejects it with a broken signature");
    } else if signature_check.is_some() {
        report.warn(
            "token",
            "it is not a JWT, so whether Entitlements verifies signatures was not tested",
            "If any caller sends JWTs, run check again with one.",
        );
    }
    report_entitlements_id(&member, api, report);
    if let (Some(claims_id), Some(entitlements_id)) = (&claims_id, &member.user)
        && claims_id != entitlements_id
        && let (Some(claims), Some(oidc)) = (&claims, &api.oidc)
    {
        report_different_ids(entitlements_id, claims, oidc, report);
    }
    let user = claims_id.or(member.user.clone());
    if let Some(Err(error)) = user.as_ref().map(UserId::check_writable) {
        let advice =
            "No record can be stored under this id. Fix it at the issuer or in Entitlements.";
        report.fault("token", error, advice);
    }
    report_rights(&member, partition, report);
    user
}

fn deadline() -> Instant {
    Instant::now() + timeouts::token_check(Fetcher::TIMEOUT)
}

/// Verifies the token as `serve` would, and returns the user id from its claims.
async fn verify(
    token: &Token<'_>,
    claims: Option<&Claims>,
    oidc: &Oidc,
    outbound: &Outbound,
    report: &mut Report,
) -> Option<UserId> {
    let verifier = Verifier::start(oidc, outbound, &Metrics::default());
    match verifier.user(token, deadline()).await {
        Ok(user) => {
            let id = user.as_str();
            report.ok(
                "token",
                format_args!("the user id from the token's claims is {id:?}"),
            );
            if let Some(claims) = claims {
                id_claims::check_token(claims, oidc, report);
            }
            Some(user)
        }
        Err(error) => {
            let advice = advice_for_rejection(&error, claims, oidc, outbound).await;
            report.fault("token", &error, advice);
            None
        }
    }
}

async fn advice_for_rejection(
    error: &auth::Error,
    claims: Option<&Claims>,
    oidc: &Oidc,
    outbound: &Outbound,
) -> String {
    let auth::Error::BadToken(reason) = error else {
        return "Fix the issuer's fault above first.".into();
    };
    let Some(claims) = claims else {
        return "If your tokens are not JWTs, unset SIDECAR_OIDC_ISSUERS so that the Entitlements \
            service verifies them."
            .into();
    };
    match reason {
        BadToken::Issuer => issuers::advice_to_add(claims.issuer(), oidc, outbound).await,
        BadToken::Audience => match claims.audiences().as_slice() {
            [] => "The token has no audience. Have the issuer add one, or set \
                SIDECAR_OIDC_AUDIENCES=* to accept tokens that were issued for any app."
                .into(),
            audiences => format!(
                "The token's audiences are {audiences:?}. Add one to SIDECAR_OIDC_AUDIENCES."
            ),
        },
        BadToken::NoUserId | BadToken::UserId(_) => {
            let names = claims.strings().map(|(name, _)| name);
            let safe: Vec<_> = names.filter(|name| is_safe_as_id(name, claims)).collect();
            format!(
                "SIDECAR_USER_ID_CLAIMS is {:?}. Set it to a claim that is unique to each user. \
                The candidates in this token are {safe:?}.",
                oidc.user_id_claims
            )
        }
        BadToken::UnverifiedId => "Have the issuer verify it. If users cannot change their own \
            address, you can set SIDECAR_TRUST_UNVERIFIED_EMAIL=true instead."
            .into(),
        BadToken::Expired | BadToken::NotYetValid => GET_NEW_TOKEN.into(),
        BadToken::Algorithm => issuers::USE_SUPPORTED_KEY.into(),
        BadToken::UnknownKey => {
            "Fix any key that has a warning above, and get a new token from this issuer.".into()
        }
        _ => "Check that the token was copied in full, and that it is an access token for OSDU \
            from this issuer."
            .into(),
    }
}

fn report_entitlements_error(
    error: &auth::Error,
    outage: Option<String>,
    token_bytes: usize,
    report: &mut Report,
) {
    if let Some(cause) = outage {
        return report.unreachable(
            "token",
            &format!("{error}: {cause}"),
            "ENTITLEMENTS_BASE_URL",
        );
    }
    let advice = match error {
        auth::Error::BadToken(BadToken::Unprocessable) => &format!(
            "The token has {token_bytes} bytes. If it was copied correctly, have its issuer put \
            fewer claims in it, or raise the header size limit of Entitlements and of any gateway \
            in front of it."
        ),
        auth::Error::BadToken(BadToken::Expired) => GET_NEW_TOKEN,
        auth::Error::BadToken(BadToken::Unsigned | BadToken::Malformed) => {
            "Check that the token was copied in full, and that its issuer signs it."
        }
        auth::Error::EntitlementsFailed(_) => {
            "Check --partition, check that the token was copied in full, and read the \
            Entitlements service's log."
        }
        _ => {
            "Check --partition, that the token has not expired, and that its user is in that \
            partition's \"users\" group."
        }
    };
    report.fault("token", error, advice);
}

fn report_entitlements_id(member: &Member, api: &UserApi, report: &mut Report) {
    match &member.user {
        Some(user) => report.ok(
            "token",
            format_args!("the user id from Entitlements is {:?}", user.as_str()),
        ),
        None if api.oidc.is_some() => report.ok(
            "token",
            "Entitlements returns no user id (memberEmail), and none is needed",
        ),
        None => report.fault(
            "token",
            auth::Error::NoMemberEmail,
            "Set SIDECAR_OIDC_ISSUERS, so that the id comes from the token's claims.",
        ),
    }
}

fn report_rights(member: &Member, partition: &Partition, report: &mut Report) {
    let not = if member.roles.is_admin { "" } else { "not " };
    report.ok(
        "token",
        format_args!("the user is {not}an admin of {partition}"),
    );
    if member.roles.is_auditor {
        let finding = format_args!("the user is an auditor of {partition}");
        report.ok("token", finding);
    }
    if let Some(attributes) = &member.roles.override_attributes {
        let finding = format_args!("the user may change other users' overrides of {attributes:?}");
        report.ok("token", finding);
    }
    if !member.may_read {
        let advice = "Add the user to a group in SIDECAR_READER_GROUPS.";
        report.fault("token", auth::Error::NotReader, advice);
    }
}

fn report_different_ids(
    entitlements_id: &UserId,
    claims: &Claims,
    oidc: &Oidc,
    report: &mut Report,
) {
    let finding =
        "the two user ids differ, so a record stored under the id from Entitlements is never found";
    let (safe, risky): (Vec<_>, Vec<_>) = claims
        .strings()
        .filter(|(_, value)| UserId::new(value).as_ref() == Ok(entitlements_id))
        .map(|(name, _)| name)
        .partition(|name| is_safe_as_id(name, claims));
    let uses_assigned_id = claims
        .id_claim(oidc)
        .is_some_and(|(name, _)| id_claims::is_issuer_assigned(name));
    let is_known_provider = IdentityProvider::from_claims(claims) != IdentityProvider::Other;
    if let Some(claim) = safe.first() {
        let advice = format_args!("Put {claim:?} first in SIDECAR_USER_ID_CLAIMS.");
        report.fault("token", finding, advice);
    } else if uses_assigned_id && (!risky.is_empty() || is_known_provider) {
        // The settings are the recommended ones, and Entitlements uses a less safe claim.
        let advice = "Store user records under the id from the token's claims, or unset \
            SIDECAR_OIDC_ISSUERS so that the id from Entitlements is used.";
        report.warn("token", finding, advice);
    } else {
        let advice = "No claim that is unique to each user holds the id from Entitlements. Unset \
            SIDECAR_OIDC_ISSUERS, so that this id is used.";
        report.fault("token", finding, advice);
    }
}

fn is_safe_as_id(claim: &str, claims: &Claims) -> bool {
    let provider = IdentityProvider::from_claims(claims);
    id_claims::collision_risk(claim, provider).is_none() && !claims.is_unverified(claim)
}
