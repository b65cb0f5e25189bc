//! Authenticates callers and checks their rights. Only the bearer token identifies a caller.
//!
//! If OIDC issuers are configured, `verifier` checks the token's signature and reads the user id
//! from its claims. Otherwise OSDU's Entitlements service checks the token and supplies the id,
//! once it has been shown to reject a wrong signature. Group membership always comes from Entitlements.

mod entitlements;
mod error;
mod issuer;
mod json;
mod jwk;
mod jwt;
mod key_fetcher;
mod roles;
mod screening;
mod token;
mod verifier;

pub use entitlements::{Entitlements, Member, SignatureCheck};
pub use error::{BadToken, Error};
pub use jwk::KeySet;
pub use jwt::{Claims, Jwt};
pub use key_fetcher::{KeyFetcher, KeysError};
pub use roles::{Actor, AdminRight};
pub use token::{Caller, PARTITION_HEADER, Token};
pub use verifier::Verifier;

use crate::record::UserId;

pub struct Auth {
    /// This is `None` when no issuer is configured, so that Entitlements verifies tokens.
    pub verifier: Option<Verifier>,
    pub entitlements: Entitlements,
}

impl Auth {
    /// Returns the caller's user id, if they may read their own record.
    pub async fn reader(&self, caller: Caller<'_>) -> Result<UserId, Error> {
        let verified = self.verified_user(caller).await?;
        if let Some(user) = &verified
            && !self.entitlements.restricts_readers()
        {
            return Ok(user.clone());
        }
        let member = self.entitlements.member(caller, verified.is_some()).await?;
        if !member.may_read {
            return Err(Error::NotReader);
        }
        verified.or(member.user).ok_or(Error::NoMemberEmail)
    }

    /// Succeeds if the caller has `right` in the partition. Sets `user` as soon as the user id is
    /// known, so that a denied request is also audited under the caller's name.
    pub async fn actor(
        &self,
        right: AdminRight,
        caller: Caller<'_>,
        user: &mut Option<UserId>,
    ) -> Result<Actor, Error> {
        *user = self.verified_user(caller).await?;
        let member = self.entitlements.member(caller, user.is_some()).await?;
        *user = user.take().or(member.user);
        member.roles.check(right)?;
        Ok(Actor {
            user: user.clone().ok_or(Error::NoMemberEmail)?,
            roles: member.roles,
        })
    }

    async fn verified_user(&self, caller: Caller<'_>) -> Result<Option<UserId>, Error> {
        match &self.verifier {
            Some(verifier) => verifier.user(caller.token, caller.deadline).await.map(Some),
            None => Ok(None),
        }
    }
}
