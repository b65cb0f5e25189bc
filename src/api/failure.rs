//! The one place where errors become statuses.

use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use super::reply::{self, Reply};
use crate::{
    auth::{self, BadToken},
    mirror,
    ops::Outcome,
    proxy,
    record::{BadPartition, BadUserId, Problem},
    search::{self, ClauseError, OpaError, TranslationError},
    store,
};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(
        "the request is not well-formed HTTP/1.1; check that the path and query have every space, quote, < and > percent-encoded"
    )]
    NotHttp,
    #[error("the request's head is over 64 KiB, or has over 100 headers")]
    HeadTooLarge,
    #[error(
        "the client speaks HTTP/2, and the sidecar only HTTP/1.1; in a mesh or gateway, declare this port's protocol as http"
    )]
    Http2,
    #[error(
        "the TLS handshake failed: the client sent plain HTTP, does not trust the certificate, or does not offer HTTP/1.1 over TLS 1.2 or 1.3"
    )]
    Handshake,
    #[error("expected exactly one Host header, with a host and an optional port")]
    NotOneHost,
    #[error("expected exactly one data-partition-id")]
    NotOnePartition,
    #[error("expected one data-partition-id header, with one to eight ids parted by commas")]
    NotAPartitionList,
    #[error("data-partition-id: {0}")]
    Partition(#[from] BadPartition),
    #[error(transparent)]
    UserId(#[from] BadUserId),
    #[error(
        "the path is an irregular spelling of /api/policy/v1/user or /api/policy/v1/user/{{user_id}}; a user id is one percent-encoded segment, and not empty"
    )]
    DisguisedRoute,
    #[error("the path is an irregular spelling of /api/policy/v1/translate")]
    DisguisedTranslate,
    #[error("the conditions are If-Match, on PUT, PATCH and DELETE, and If-None-Match: * on PUT")]
    UnknownCondition,
    #[error("{0}, so nothing was changed")]
    ConditionMissed(&'static str),
    #[error("only a batch has a dry run, which is spelt ?dry_run=true")]
    DryRun,
    #[error(
        "the Policy Service has no such call, so it is refused while SIDECAR_MIRROR_WRITES is on"
    )]
    NotWhileMirroring,
    #[error("a sidecar has mirrored this call, and it has reached a sidecar again")]
    MirroredBack,
    #[error("the method is not allowed here; use {0}")]
    Method(&'static str),
    #[error("the body is over {0} bytes")]
    BodyTooLarge(usize),
    #[error("the body stopped arriving")]
    BodyStalled,
    #[error("the body was cut short or malformed")]
    BodyBroken,
    #[error("the body is not valid")]
    Invalid(Vec<Problem>),
    #[error("{0}")]
    NotAReview(String),
    #[error(transparent)]
    Auth(#[from] auth::Error),
    #[error("this user has no record")]
    NoRecord,
    #[error("the user API is switched off by ENABLE_USER_API_SUPPORT")]
    UserApiOff,
    #[error("this path belongs to the Policy Service, and SIDECAR_UPSTREAM_URL is not set")]
    NoUpstream,
    #[error("no such path; this listener serves {0}")]
    NoSuchPage(&'static str),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("too many admin calls of this kind are in progress")]
    Overloaded,
    #[error("the sidecar's log is not being read, so this call could not be audited")]
    AuditStalled,
    #[error("the client has left")]
    ClientLeft,
    #[error("shutting down")]
    Draining,
    #[error(transparent)]
    Proxy(#[from] proxy::Error),
    #[error(transparent)]
    Mirror(#[from] mirror::Error),
    #[error(transparent)]
    Search(#[from] search::Error),
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Invalid(vec![problem])
    }
}

impl Failure {
    pub fn status_and_outcome(&self) -> (StatusCode, Outcome) {
        use Failure::*;
        use auth::Error as Denial;
        match self {
            NotHttp
            | Http2
            | Handshake
            | NotOneHost
            | NotOnePartition
            | NotAPartitionList
            | Partition(_)
            | UserId(_)
            | DisguisedRoute
            | DisguisedTranslate
            | UnknownCondition
            | DryRun
            | BodyBroken
            | NotAReview(_)
            | Proxy(proxy::Error::NotAPath | proxy::Error::UploadBroken) => {
                (StatusCode::BAD_REQUEST, Outcome::Invalid)
            }
            ConditionMissed(_) => (StatusCode::PRECONDITION_FAILED, Outcome::ConditionMissed),
            NotWhileMirroring => (StatusCode::CONFLICT, Outcome::Invalid),
            MirroredBack => (StatusCode::LOOP_DETECTED, Outcome::Invalid),
            Mirror(mirror::Error::Refused(answer)) => match answer.status() {
                status @ StatusCode::UNAUTHORIZED => (status, Outcome::Unauthenticated),
                status @ StatusCode::FORBIDDEN => (status, Outcome::Forbidden),
                status @ StatusCode::NOT_FOUND => (status, Outcome::NotFound),
                status => (status, Outcome::Invalid),
            },
            Method(_) => (StatusCode::METHOD_NOT_ALLOWED, Outcome::Invalid),
            BodyStalled | Proxy(proxy::Error::UploadStalled) => {
                (StatusCode::REQUEST_TIMEOUT, Outcome::Invalid)
            }
            BodyTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, Outcome::Invalid),
            Invalid(_) => (StatusCode::UNPROCESSABLE_ENTITY, Outcome::Invalid),
            HeadTooLarge => (
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                Outcome::Invalid,
            ),
            Auth(Denial::BadToken(_)) => (StatusCode::UNAUTHORIZED, Outcome::Unauthenticated),
            Auth(Denial::NotInPartition | Denial::NotAdmin | Denial::NotReader) => {
                (StatusCode::FORBIDDEN, Outcome::Forbidden)
            }
            NoRecord => (StatusCode::NOT_FOUND, Outcome::NoRecord),
            UserApiOff | NoUpstream | NoSuchPage(_) => (StatusCode::NOT_FOUND, Outcome::NotFound),
            Auth(
                Denial::IssuerUnavailable
                | Denial::EntitlementsUnavailable
                | Denial::EntitlementsFailed(_)
                | Denial::EntitlementsBusy
                | Denial::NoMemberEmail,
            )
            | Store(_)
            | Mirror(_)
            | Search(
                search::Error::Clause(_) | search::Error::Translation(TranslationError::Overloaded),
            )
            | Overloaded
            | AuditStalled
            | Draining => (StatusCode::SERVICE_UNAVAILABLE, Outcome::Unavailable),
            ClientLeft => (StatusCode::SERVICE_UNAVAILABLE, Outcome::Cancelled),
            Proxy(proxy::Error::Unreachable) | Search(search::Error::Translation(_)) => {
                (StatusCode::BAD_GATEWAY, Outcome::UpstreamError)
            }
            Proxy(proxy::Error::TooSlow) => (StatusCode::GATEWAY_TIMEOUT, Outcome::UpstreamError),
            Proxy(proxy::Error::Loop) => (StatusCode::LOOP_DETECTED, Outcome::UpstreamError),
        }
    }

    /// Whether it denies users for a reason that no dependency's health line explains.
    pub fn needs_explaining(&self) -> bool {
        match self {
            Self::Auth(auth::Error::IssuerUnavailable | auth::Error::EntitlementsUnavailable) => {
                false
            }
            Self::Search(search::Error::Clause(ClauseError::Opa(error))) => {
                matches!(error, OpaError::Evaluation { .. })
            }
            Self::Auth(_)
            | Self::NotHttp
            | Self::HeadTooLarge
            | Self::Http2
            | Self::Handshake
            | Self::NotOneHost
            | Self::Method(_)
            | Self::DisguisedRoute
            | Self::NotOnePartition
            | Self::NotAPartitionList
            | Self::Partition(_)
            | Self::DisguisedTranslate
            | Self::Search(_)
            | Self::Mirror(mirror::Error::Refused(_))
            | Self::Overloaded => true,
            Self::Store(store::Error::Unavailable(outage)) => {
                matches!(
                    outage.cause,
                    store::Cause::MissingRight(_) | store::Cause::ListCut
                )
            }
            Self::Store(_) => true,
            Self::Proxy(error) => matches!(error, proxy::Error::Loop),
            _ => false,
        }
    }

    pub fn body(&self) -> String {
        match self {
            Self::Invalid(problems) => json!({"detail": problems}),
            Self::NoRecord => json!({"detail": self.to_string(), "code": "no_record"}),
            _ => json!({"detail": self.to_string()}),
        }
        .to_string()
    }

    pub fn to_reply(&self) -> Reply {
        if let Self::Mirror(mirror::Error::Refused(answer)) = self {
            return reply::passed_on(answer);
        }
        let (status, _) = self.status_and_outcome();
        let mut reply = reply::json(status, self.body());
        let (name, value) = match self {
            Self::Method(allowed) => (header::ALLOW, *allowed),
            Self::Auth(auth::Error::BadToken(BadToken::Missing)) => {
                (header::WWW_AUTHENTICATE, "Bearer")
            }
            Self::Auth(auth::Error::BadToken(_)) => {
                (header::WWW_AUTHENTICATE, r#"Bearer error="invalid_token""#)
            }
            _ if status == StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return reply,
        };
        reply
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
        reply
    }
}
