//! Works out one user's history from audit lines, for `users history`.

mod change;
mod collector;
mod listing;
mod log;
mod order;
mod snapshot;
mod timeline;

pub use listing::Listing;
pub use log::Log;
pub use snapshot::Snapshot;
