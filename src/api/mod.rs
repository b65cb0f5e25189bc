//! The user routes and Search's `/translate`. Each checks the partition, the token, the rights and
//! the body, in that order.

mod action;
mod admin;
mod batch;
mod body;
mod call;
mod conditions;
mod failure;
mod list;
mod one_user;
mod partitions;
mod quotas;
pub mod reply;
mod translate;
mod user_api;

pub use action::{Action, NamedUser};
pub use admin::audit_misdirected;
pub use body::read_body;
pub use failure::Failure;
pub use translate::Translator;
pub use user_api::UserApi;

pub const OPENAPI: &str = include_str!("openapi.json");
