//! The client behind the `users` and `policy` commands: its requests to a sidecar, its input and its output.

pub mod csv_output;
mod error;
pub mod expiry;
pub mod filter;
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
mod token;
pub mod token_file;

pub use list::ListedUser;
pub use sidecar::{Confirmation, FetchedRecord, SidecarClient, WriteCondition};
