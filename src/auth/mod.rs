//! Who is calling, and what they may do. Only the bearer token is ever believed.

mod claims;
mod entitlements;
mod issuer;
mod jwk;
mod token;
mod verifier;

use std::{sync::Arc, time::Instant};

pub use claims::Jwt;
pub use entitlements::{Entitlements, Member};
pub use issuer::{CALLS_ITSELF, fetch_keys};
pub use token::Token;
pub use verifier::Verifier;

use crate::record::{BadUserId, Partition, UserId};

pub const PARTITION_HEADER: http::HeaderName = http::HeaderName::from_static("data-partition-id");

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    BadToken(#[from] BadToken),
    #[error("Entitlements gives this token no access to the partition")]
    NotInPartition,
    #[error("this needs membership of an admin group in the partition")]
    NotAdmin,
    #[error("this needs membership of a reader or admin group in the partition")]
    NotReader,
    #[error("the issuer's keys are unavailable, so the token cannot be checked")]
    IssuerUnavailable,
    #[error("Entitlements is unavailable")]
    EntitlementsUnavailable,
    #[error("Entitlements named no usable memberEmail for the token")]
    NoMemberEmail,
}

/// No message quotes the token or a claim's value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadToken {
    #[error("expected one Authorization header, with a Bearer token")]
    Missing,
    #[error("the token is not a well-formed JWT")]
    Malformed,
    #[error("the token is not signed with a supported asymmetric algorithm")]
    Algorithm,
    #[error("the token's issuer is not trusted")]
    Issuer,
    #[error("the token is for another audience")]
    Audience,
    #[error("the token has no expiry")]
    NoExpiry,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
    #[error("the token's key is not among its issuer's")]
    UnknownKey,
    #[error("the token's signature is wrong")]
    Signature,
    #[error("the token has none of the user id claims")]
    NoUserId,
    #[error("in the token, {0}")]
    UserId(BadUserId),
    #[error("the token's email is not verified")]
    UnverifiedEmail,
    #[error("Entitlements does not accept the token for the partition")]
    Unvouched,
}

pub struct Auth {
    /// `None` when Entitlements vouches for tokens.
    pub verifier: Option<Arc<Verifier>>,
    pub entitlements: Entitlements,
}

/// One request's question to [`Auth`].
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub token: &'a Token<'a>,
    pub partition: &'a Partition,
    /// Passed on to Entitlements, for its logs.
    pub correlation_id: &'a http::HeaderValue,
    pub deadline: Instant,
}

impl Auth {
    /// The caller's id, if they may read their own record.
    pub async fn reader(&self, caller: Caller<'_>) -> Result<UserId, Error> {
        let verified = self.verified(caller).await?;
        if let Some(user) = verified
            .as_ref()
            .filter(|_| !self.entitlements.restricts_readers())
        {
            return Ok(user.clone());
        }
        let member = self.entitlements.member(caller).await?;
        if !member.may_read {
            return Err(Error::NotReader);
        }
        verified.or(member.user).ok_or(Error::NoMemberEmail)
    }

    /// Sets `actor` as soon as it is known, so that a refusal is audited under the caller's name.
    pub async fn admin(&self, caller: Caller<'_>, actor: &mut Option<UserId>) -> Result<(), Error> {
        *actor = self.verified(caller).await?;
        let member = self.entitlements.member(caller).await?;
        *actor = actor.take().or(member.user);
        match actor {
            _ if !member.is_admin => Err(Error::NotAdmin),
            None => Err(Error::NoMemberEmail),
            Some(_) => Ok(()),
        }
    }

    async fn verified(&self, caller: Caller<'_>) -> Result<Option<UserId>, Error> {
        match &self.verifier {
            Some(verifier) => verifier.user(caller.token, caller.deadline).await.map(Some),
            None => Ok(None),
        }
    }
}
