//! What an admin can ask for.

use crate::{
    ops::Operation,
    record::{BadUserId, UserId},
};

/// The user that a path names, if it names one. A bad id is told only to an admin.
pub type NamedUser = Option<Result<UserId, BadUserId>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Read,
    Write,
    Patch,
    Delete,
    List,
    Batch,
}

impl Action {
    /// Its name in metrics, logs and audit lines.
    pub fn operation(self) -> Operation {
        match self {
            Self::Read => Operation::AdminRead,
            Self::Write => Operation::Write,
            Self::Patch => Operation::Patch,
            Self::Delete => Operation::Delete,
            Self::List => Operation::List,
            Self::Batch => Operation::Batch,
        }
    }

    pub fn reads_the_body(self) -> bool {
        match self {
            Self::Write | Self::Patch | Self::Batch => true,
            Self::Read | Self::Delete | Self::List => false,
        }
    }

    /// Whether it may leave a record under a user's id.
    pub fn stores(self) -> bool {
        match self {
            Self::Write | Self::Patch | Self::Batch => true,
            Self::Read | Self::Delete | Self::List => false,
        }
    }

    /// Such a call may have conditions, and has no dry run.
    pub fn changes_one_record(self) -> bool {
        match self {
            Self::Write | Self::Patch | Self::Delete => true,
            Self::Read | Self::List | Self::Batch => false,
        }
    }

    /// Not a change that upstream cannot be given, since the two stores would then disagree.
    pub fn works_while_mirroring(self) -> bool {
        match self {
            Self::Read | Self::List | Self::Write | Self::Delete => true,
            Self::Patch | Self::Batch => false,
        }
    }
}
