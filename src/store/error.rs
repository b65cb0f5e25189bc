use std::fmt::Display;

use crate::record::stored::Unreadable;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the stored record cannot be used, as {0}; a PUT or DELETE replaces it, if it has no condition"
    )]
    Unreadable(#[from] Unreadable),
    #[error("{}", .0.for_callers())]
    Unavailable(#[from] Outage),
    #[error("other writes to this record kept coming first; nothing was changed")]
    Contended,
}

/// Why a store gave no answer. The text is for operators, and holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Outage {
    pub cause: Cause,
    detail: String,
}

/// The kinds of outage that have different remedies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Unreachable,
    Untrusted,
    Login,
    ClientCertificate,
    Permission,
    /// One beyond the least rights, which only some calls need.
    MissingRight(&'static str),
    NotPrimary,
    /// The store works, but a list cannot be shown to be whole.
    ListCut,
    /// The URL says single server, Cluster or Sentinel, and the server is another of them.
    WrongLayout,
    MissingTable,
    Throttled,
    Full,
    /// It has as many clients as it takes.
    Crowded,
    CannotSave,
    Unreplicated,
    ClusterDown,
    /// The store itself is in trouble, or is not ready yet.
    Failing,
    /// Any other error reply.
    Refused,
}

impl Outage {
    pub fn new(cause: Cause, detail: impl Display) -> Self {
        Self {
            cause,
            detail: detail.to_string(),
        }
    }

    pub(super) fn late() -> Self {
        Self::new(Cause::Unreachable, "no answer within SIDECAR_TIMEOUT")
    }

    /// The clients keep only the text of a TLS error.
    pub(super) fn in_transport(detail: impl Display) -> Self {
        let detail = detail.to_string();
        let untrusted = crate::outbound::is_certificate_error(&detail);
        Self::new(
            if untrusted {
                Cause::Untrusted
            } else {
                Cause::Unreachable
            },
            detail,
        )
    }

    /// Whether a store that says this to a write may still answer reads.
    pub(super) fn may_spare_reads(&self) -> bool {
        use Cause::*;
        matches!(
            self.cause,
            Permission | Throttled | Full | Crowded | CannotSave | Unreplicated | Refused
        )
    }

    /// Names no server, as anyone with a token may see it.
    fn for_callers(&self) -> String {
        match self.cause {
            Cause::MissingRight(right) => {
                format!("the sidecar's store account lacks the right {right}")
            }
            Cause::Unreplicated => {
                "too few of the store's replicas took the write; send it again".into()
            }
            Cause::Throttled => "the store is unavailable, as it is throttling calls".into(),
            Cause::ListCut => self.detail.clone(),
            _ => "the store is unavailable".into(),
        }
    }

    /// For the refusal of a command beyond the least rights.
    pub(super) fn needing(self, right: &'static str) -> Self {
        match self.cause {
            Cause::Permission => Self::new(Cause::MissingRight(right), self),
            Cause::Refused if self.detail.contains("unknown command") => {
                Self::new(Cause::MissingRight(right), self)
            }
            _ => self,
        }
    }

    pub(super) fn at(self, place: impl Display) -> Self {
        Self::new(self.cause, format_args!("{place}: {}", self.detail))
    }
}
