//! The HTTP API: routing, the handlers, and the mapping from errors to statuses.
//!
//! `routes` is the table of every route that the sidecar serves. `router` looks each request up in
//! it, and proxies the others to the Policy Service. `admin` authorizes and audits the admin
//! routes, whose handlers are in `one_user`, `batch` and `list`. Every route checks the partition,
//! the token, the caller's rights and the body, in that order.

mod admin;
mod admin_request;
mod admin_tasks;
mod batch;
mod batch_writer;
mod changes;
mod conditions;
mod error;
mod handler;
mod list;
mod memory;
mod one_user;
mod ops_pages;
mod overrides;
pub mod paths;
pub mod reply;
mod request;
mod request_log;
mod router;
mod routes;
mod translate;
mod user_api;

pub use error::ApiError;
pub use handler::{Handler, Peer};
pub use ops_pages::{OPENAPI, OpsPages};
pub use paths::USER_PATH;
pub use request::read_body;
pub use router::{Router, Services};
pub use translate::Translator;
pub use user_api::UserApi;
