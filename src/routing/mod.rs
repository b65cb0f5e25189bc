//! Decides where a request goes, and accounts for it.
//!
//! On the two API listeners, `paths` says whose a path is, `destinations` adds the method and what
//! is switched on, and the `router` makes the call. The ops listener has its `ops_pages`.

mod destinations;
mod head;
mod ops_pages;
pub mod paths;
mod request_log;
mod router;

pub use destinations::Destinations;
pub use ops_pages::OpsPages;
pub use router::Router;
