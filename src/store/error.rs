//! Why a store operation failed, and how much of that an API client is told.

use std::fmt::Display;

use crate::{
    outbound::is_certificate_error,
    record::{Key, stored::Unreadable},
};

/// The text of this error is sent to API clients.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the stored record cannot be used, because {0}; overwrite or remove it with a PUT or DELETE that has no If-Match or If-None-Match"
    )]
    Unreadable(#[from] Unreadable),
    #[error(
        "the user's overrides cannot be used, because {0}; correct or remove their key in the store"
    )]
    UnreadableOverrides(Unreadable),
    #[error("{}", .0.public_message())]
    Unavailable(#[from] Outage),
    #[error("too many concurrent writes to this record; nothing was changed, so try again")]
    Contended,
    /// The store had too little time to be blamed. A write may or may not have applied.
    #[error(
        "time ran out before the store was asked, or soon after: earlier steps, such as the call to Entitlements, took most of SIDECAR_TIMEOUT"
    )]
    OutOfTime,
    #[error("this sidecar has too many reads in progress; try again")]
    Overloaded,
}

impl Error {
    /// Corrects the advice in the error, for a key that holds overrides.
    pub(super) fn for_key(self, key: &Key) -> Self {
        match self {
            Self::Unreadable(cause) if !key.is_record() => Self::UnreadableOverrides(cause),
            other => other,
        }
    }
}

/// A failure of the store itself. The text is for operators, and holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Outage {
    pub cause: Cause,
    detail: String,
}

/// The kinds of outage. The `check` command has different advice for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Unreachable,
    /// The server's TLS certificate failed verification.
    Untrusted,
    Login,
    ClientCertificate,
    /// The account lacks one of the minimum permissions.
    Permission,
    /// The account lacks this permission, which only an optional feature needs.
    MissingPermission(&'static str),
    /// DynamoDB cannot use the table's KMS key for this account.
    EncryptionKey,
    NotPrimary,
    /// The store works, but a list was aborted because it might have missed records.
    ListIncomplete,
    /// The sidecar closed this write's connection, to cancel another write.
    Interrupted,
    /// The URL's scheme (single server, Cluster or Sentinel) does not match the server.
    WrongLayout,
    MissingTable,
    Throttled,
    Full,
    TooManyClients,
    /// Redis cannot save to its disk.
    CannotSave,
    /// Too few replicas are connected, or acknowledged a write.
    Unreplicated,
    ClusterDown,
    /// The store is starting, is busy or has an internal error.
    Failing,
    /// The store sent an error that fits no other cause.
    Other,
}

impl Outage {
    pub fn new(cause: Cause, detail: impl Display) -> Self {
        Self {
            cause,
            detail: detail.to_string(),
        }
    }

    pub(super) fn timed_out() -> Self {
        Self::new(Cause::Unreachable, "no response within SIDECAR_TIMEOUT")
    }

    /// Classifies a network error by its text, which is all that is left of a TLS error.
    pub(super) fn from_transport(detail: impl Display) -> Self {
        let detail = detail.to_string();
        if is_certificate_error(&detail) {
            Self::new(Cause::Untrusted, detail)
        } else {
            Self::new(Cause::Unreachable, detail)
        }
    }

    /// Whether a store that fails a write or a list in this way may still serve reads.
    pub(super) fn reads_may_still_work(&self) -> bool {
        use Cause::*;
        matches!(
            self.cause,
            Permission | Throttled | Full | TooManyClients | CannotSave | Unreplicated | Other
        )
    }

    /// Names no server, because anyone with a token may see it.
    fn public_message(&self) -> String {
        match self.cause {
            Cause::MissingPermission(right) => {
                format!("the sidecar's store account lacks the permission {right}")
            }
            Cause::Unreplicated => {
                "too few of the store's replicas acknowledged the write; send it again".into()
            }
            Cause::Throttled => "the store is unavailable, because requests are throttled".into(),
            Cause::ListIncomplete | Cause::Interrupted => self.detail.clone(),
            _ => "the store is unavailable".into(),
        }
    }

    /// If an optional command was denied or is disabled, names the permission that it needs.
    pub(super) fn or_missing_right(self, right: &'static str) -> Self {
        let is_disabled = self.cause == Cause::Other && self.detail.contains("unknown command");
        if self.cause == Cause::Permission || is_disabled {
            Self::new(Cause::MissingPermission(right), self)
        } else {
            self
        }
    }

    /// Prefixes the text, usually with the address or the operation that failed.
    pub(super) fn context(self, prefix: impl Display) -> Self {
        Self::new(self.cause, format_args!("{prefix}: {}", self.detail))
    }
}
