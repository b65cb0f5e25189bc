//! The client behind the `users` and `policy` commands: its requests to a sidecar, its input and its output.

mod error;
pub mod expiry;
pub mod history;
pub mod import;
pub mod import_overrides;
pub mod input;
mod list;
pub mod output;
mod overrides;
mod sidecar;
mod spool;
pub mod sync;
pub mod token_file;

pub use list::ListedUser;
pub use sidecar::{Confirmation, FetchedRecord, SidecarClient, WriteCondition};
