//! The user routes and Search's `/translate`. Each checks the partition, the token, the rights and
//! the body, in that order.

mod action;
mod admin;
mod batch;
mod body;
mod call;
mod conditions;
mod destinations;
mod failure;
mod handler;
mod head;
mod list;
mod one_user;
mod ops_pages;
mod partitions;
pub mod paths;
mod quotas;
pub mod reply;
mod request_log;
mod router;
mod translate;
mod user_api;

pub use body::read_body;
pub use destinations::Destinations;
pub use failure::Failure;
pub use handler::{Handler, Peer};
pub use ops_pages::{OPENAPI, OpsPages};
pub use paths::USER_PATH;
pub use router::Router;
pub use translate::Translator;
pub use user_api::UserApi;
