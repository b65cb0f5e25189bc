//! The reasons why a caller is denied, or cannot be checked. The caller sees these messages.

use crate::record::BadUserId;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    BadToken(#[from] BadToken),
    #[error("the Entitlements service gives this token no access to the partition")]
    NotInPartition,
    #[error("the caller is not in an admin group of the partition (see SIDECAR_ADMIN_GROUPS)")]
    NotAdmin,
    #[error(
        "the caller's groups do not allow this call: auditors only read, and override groups only read one user and change overrides (see SIDECAR_ADMIN_GROUPS)"
    )]
    RoleTooNarrow,
    #[error("only an admin may change their own overrides")]
    OwnOverride,
    #[error(
        "the override, or the one that has its name now, sets an attribute that the caller's groups may not (see SIDECAR_OVERRIDE_GROUPS)"
    )]
    OtherAttribute,
    #[error(
        "the caller is not in a reader or admin group of the partition (see SIDECAR_READER_GROUPS)"
    )]
    NotReader,
    #[error("the issuer's keys are unavailable, so the token cannot be checked")]
    IssuerUnavailable,
    #[error("Entitlements is unavailable")]
    EntitlementsUnavailable,
    /// The text says what Entitlements did, such as "returned 500".
    #[error("Entitlements is up, but {0} for this token and partition")]
    EntitlementsFailed(String),
    #[error("Entitlements is overloaded, and could not check the token within SIDECAR_TIMEOUT")]
    EntitlementsBusy,
    #[error("Entitlements is being tested before it is trusted with this kind of token; try again")]
    EntitlementsBeingTested,
    /// The cause is left out, because it would tell any caller that tokens can be forged.
    #[error("the token cannot be verified; the sidecar's log and /status give the cause")]
    EntitlementsUntrusted,
    #[error(
        "an earlier step, such as fetching the issuer's keys, left too little of SIDECAR_TIMEOUT to look up the caller's groups"
    )]
    OutOfTime,
    #[error("Entitlements returned no valid memberEmail for the token, so the user id is unknown")]
    NoMemberEmail,
}

/// Why a token is rejected. No message quotes the token or a claim's value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadToken {
    #[error("expected one Authorization header, with a Bearer token")]
    Missing,
    #[error("the token is not a well-formed JWT")]
    Malformed,
    #[error("the token is not signed")]
    Unsigned,
    #[error("the token is not signed with a supported asymmetric algorithm")]
    Algorithm,
    #[error("the token's issuer (iss) is not in SIDECAR_OIDC_ISSUERS")]
    Issuer,
    #[error("the token's audience (aud) is not in SIDECAR_OIDC_AUDIENCES")]
    Audience,
    #[error("the token has no expiry (exp)")]
    NoExpiry,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token is signed with a key that its issuer does not publish")]
    UnknownKey,
    #[error("the token's signature is invalid")]
    Signature,
    #[error("the token has none of the user id claims listed in SIDECAR_USER_ID_CLAIMS")]
    NoUserId,
    #[error("in the token, {0}")]
    UserId(BadUserId),
    #[error("the token says that its email, or other user id claim, is not verified")]
    UnverifiedId,
    #[error("Entitlements does not accept the token for the partition")]
    RejectedByEntitlements,
    #[error("Entitlements cannot process this token, which may be too long or malformed")]
    Unprocessable,
}
