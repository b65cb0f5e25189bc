//! Every error that a request can end in. This is the only place where errors become statuses.

use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use super::reply::{self, Reply};
use crate::{
    auth::{self, BadToken},
    mirror,
    ops::Outcome,
    proxy,
    record::{BadOverrideName, BadPartition, BadUserId, MAX_REASON_BYTES, OverrideError, Problem},
    search::{self, ClauseError, OpaError, TranslationError},
    store,
    task::Disconnected,
};

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error(
        "the request is not well-formed HTTP/1.1; check that the path and query have every space, quote, < and > percent-encoded"
    )]
    NotHttp,
    #[error("the request line and headers are over 64 KiB, or there are over 100 headers")]
    HeadTooLarge,
    #[error(
        "the client uses HTTP/2, but the sidecar supports only HTTP/1.1; in a mesh or gateway, declare this port's protocol as http"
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
    #[error("expected one data-partition-id header, with one to eight ids separated by commas")]
    NotAPartitionList,
    #[error("data-partition-id: {0}")]
    Partition(#[from] BadPartition),
    #[error(transparent)]
    UserId(#[from] BadUserId),
    #[error(transparent)]
    OverrideName(#[from] BadOverrideName),
    #[error("x-change-reason must be UTF-8 text of at most {MAX_REASON_BYTES} bytes")]
    BadReason,
    #[error(
        "the path is an irregular spelling of /api/policy/v1/user, or of a path under it: /{{user_id}}, /{{user_id}}/overrides or /{{user_id}}/overrides/{{name}}; a user id is one percent-encoded segment, and not empty"
    )]
    IrregularUserPath,
    #[error("the path is an irregular spelling of /api/policy/v1/translate")]
    IrregularTranslatePath,
    #[error(
        "this condition is not supported here; If-Match works on PUT, PATCH and DELETE of one user, and If-None-Match: * on PUT"
    )]
    UnsupportedCondition,
    #[error("{0}, so nothing was changed")]
    PreconditionFailed(&'static str),
    #[error(
        "a dry run is supported only for a batch and for setting an override, and must be written ?dry_run=true"
    )]
    BadDryRun,
    #[error(
        "this request is refused while SIDECAR_MIRROR_WRITES is on, because the Policy Service does not support it"
    )]
    NotWhileMirroring,
    #[error(
        "this request was mirrored by a sidecar to the Policy Service, but it reached a sidecar instead"
    )]
    MirrorLoop,
    #[error("the method is not allowed here; use {0}")]
    MethodNotAllowed(String),
    #[error("the body is over {0} bytes")]
    BodyTooLarge(usize),
    #[error("the body did not arrive within 10 s")]
    BodyTimedOut,
    #[error("the body was cut short or malformed")]
    BodyBroken,
    #[error("the body is not valid")]
    Invalid(Vec<Problem>),
    #[error("{0}")]
    InvalidAdmissionReview(String),
    #[error(transparent)]
    Auth(#[from] auth::Error),
    #[error("this user has no record")]
    NoRecord,
    #[error("this user has no override with that name")]
    NoOverride,
    #[error("{0}")]
    Overlap(OverrideError),
    #[error("the sidecar has no schema, because SIDECAR_SCHEMA_FILE is not set")]
    NoSchema,
    #[error(
        "a record changed during the batch, and its patch is no longer valid; send the batch again"
    )]
    PatchOvertaken,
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
    #[error(
        "the request is refused because it could not be audited: the sidecar's log is not being read, or cannot be written"
    )]
    AuditStalled,
    #[error("too many large replies are waiting for their clients to read them")]
    TooManyUnreadReplies,
    #[error("the {0} listener's thread is blocked")]
    ThreadBlocked(&'static str),
    #[error(transparent)]
    ClientDisconnected(#[from] Disconnected),
    #[error("shutting down")]
    Draining,
    #[error(transparent)]
    Proxy(#[from] proxy::Error),
    #[error(transparent)]
    Mirror(#[from] mirror::Error),
    #[error(transparent)]
    Search(#[from] search::Error),
}

impl From<Problem> for ApiError {
    fn from(problem: Problem) -> Self {
        Self::Invalid(vec![problem])
    }
}

impl From<OverrideError> for ApiError {
    fn from(error: OverrideError) -> Self {
        match error {
            OverrideError::Invalid(problem) => problem.into(),
            overlap => Self::Overlap(overlap),
        }
    }
}

impl ApiError {
    pub fn status_and_outcome(&self) -> (StatusCode, Outcome) {
        use ApiError::*;
        use auth::Error as AuthError;
        match self {
            NotHttp
            | Http2
            | Handshake
            | NotOneHost
            | NotOnePartition
            | NotAPartitionList
            | Partition(_)
            | UserId(_)
            | OverrideName(_)
            | BadReason
            | IrregularUserPath
            | IrregularTranslatePath
            | UnsupportedCondition
            | BadDryRun
            | BodyBroken
            | InvalidAdmissionReview(_)
            | Proxy(proxy::Error::NotAPath | proxy::Error::UploadBroken) => {
                (StatusCode::BAD_REQUEST, Outcome::Invalid)
            }
            PreconditionFailed(_) => (StatusCode::PRECONDITION_FAILED, Outcome::PreconditionFailed),
            NotWhileMirroring | Overlap(_) => (StatusCode::CONFLICT, Outcome::Invalid),
            MirrorLoop => (StatusCode::LOOP_DETECTED, Outcome::Invalid),
            Mirror(mirror::Error::Refused(response)) => match response.status() {
                status @ StatusCode::UNAUTHORIZED => (status, Outcome::Unauthenticated),
                status @ StatusCode::FORBIDDEN => (status, Outcome::Forbidden),
                status @ StatusCode::NOT_FOUND => (status, Outcome::NotFound),
                status => (status, Outcome::Invalid),
            },
            MethodNotAllowed(_) => (StatusCode::METHOD_NOT_ALLOWED, Outcome::Invalid),
            BodyTimedOut | Proxy(proxy::Error::UploadStalled) => {
                (StatusCode::REQUEST_TIMEOUT, Outcome::Invalid)
            }
            BodyTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, Outcome::Invalid),
            Invalid(_) => (StatusCode::UNPROCESSABLE_ENTITY, Outcome::Invalid),
            HeadTooLarge => (
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                Outcome::Invalid,
            ),
            Auth(AuthError::BadToken(_)) => (StatusCode::UNAUTHORIZED, Outcome::Unauthenticated),
            Auth(
                AuthError::NotInPartition
                | AuthError::NotAdmin
                | AuthError::NotReader
                | AuthError::RoleTooNarrow
                | AuthError::OwnOverride
                | AuthError::OtherAttribute,
            ) => (StatusCode::FORBIDDEN, Outcome::Forbidden),
            NoRecord | NoOverride => (StatusCode::NOT_FOUND, Outcome::NoRecord),
            UserApiOff | NoSchema | NoUpstream | NoSuchPage(_) => {
                (StatusCode::NOT_FOUND, Outcome::NotFound)
            }
            Auth(
                AuthError::IssuerUnavailable
                | AuthError::EntitlementsUnavailable
                | AuthError::EntitlementsFailed(_)
                | AuthError::EntitlementsBusy
                | AuthError::EntitlementsBeingTested
                | AuthError::EntitlementsUntrusted
                | AuthError::OutOfTime
                | AuthError::NoMemberEmail,
            )
            | Store(_)
            | Mirror(_)
            | Search(
                search::Error::Clause(_) | search::Error::Translation(TranslationError::Overloaded),
            )
            | Overloaded
            | PatchOvertaken
            | TooManyUnreadReplies
            | ThreadBlocked(_)
            | ClientDisconnected(Disconnected {
                may_have_applied: true,
            })
            | AuditStalled
            | Draining => (StatusCode::SERVICE_UNAVAILABLE, Outcome::Unavailable),
            ClientDisconnected(_) => (StatusCode::SERVICE_UNAVAILABLE, Outcome::Cancelled),
            Proxy(proxy::Error::Unreachable) | Search(search::Error::Translation(_)) => {
                (StatusCode::BAD_GATEWAY, Outcome::UpstreamError)
            }
            Proxy(proxy::Error::TimedOut) => (StatusCode::GATEWAY_TIMEOUT, Outcome::UpstreamError),
            Proxy(proxy::Error::Loop) => (StatusCode::LOOP_DETECTED, Outcome::UpstreamError),
        }
    }

    /// Whether an operator needs this error in the log to learn why users are refused. Outages are
    /// left out, because each dependency logs when it goes down.
    pub fn is_logged_at_info(&self) -> bool {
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
            | Self::MethodNotAllowed(_)
            | Self::IrregularUserPath
            | Self::NotOnePartition
            | Self::NotAPartitionList
            | Self::Partition(_)
            | Self::IrregularTranslatePath
            | Self::Search(_)
            | Self::Mirror(mirror::Error::Refused(_) | mirror::Error::OutOfTime)
            | Self::TooManyUnreadReplies
            | Self::Overloaded => true,
            Self::Store(store::Error::Unavailable(outage)) => {
                matches!(
                    outage.cause,
                    store::Cause::MissingPermission(_) | store::Cause::ListIncomplete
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
            Self::NoOverride => json!({"detail": self.to_string(), "code": "no_override"}),
            // Only the reply has the cause, because the error's own message is logged.
            Self::Search(search::Error::Clause(ClauseError::InvalidVisible { cause, .. })) => {
                json!({"detail": format!("{self}. {cause}")})
            }
            _ => json!({"detail": self.to_string()}),
        }
        .to_string()
    }

    pub fn to_reply(&self) -> Reply {
        if let Self::Mirror(mirror::Error::Refused(response)) = self {
            return reply::from_upstream(response);
        }
        let (status, _) = self.status_and_outcome();
        let mut reply = reply::json(status, self.body());
        let (name, value) = match self {
            Self::MethodNotAllowed(allowed) => (header::ALLOW, allowed.as_str()),
            Self::Auth(auth::Error::BadToken(BadToken::Missing)) => {
                (header::WWW_AUTHENTICATE, "Bearer")
            }
            Self::Auth(auth::Error::BadToken(_)) => {
                (header::WWW_AUTHENTICATE, r#"Bearer error="invalid_token""#)
            }
            _ if status == StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return reply,
        };
        let value = HeaderValue::from_str(value);
        reply.headers_mut().extend(value.map(|value| (name, value)));
        reply
    }
}
