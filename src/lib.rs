//! The inside of the `policy-sidecar` binary. This library exists for that binary's tests: it is no
//! public API, and any release may change it.
//!
//! Each line imports only from those below it. `docs/architecture.md` has more.
//!
//! - [`commands`] is the command line.
//! - [`app`] wires the sidecar, [`inject`] patches pods, and [`client`] is the `users` command's
//!   side of the API.
//! - [`routing`] decides where a request goes.
//! - [`server`] carries connections.
//! - [`api`] answers our routes, and turns every error into a reply.
//! - [`auth`] knows the caller, [`store`] holds the records, [`search`] narrows Search's queries,
//!   [`mirror`] copies writes while moving in, and [`proxy`] forwards the rest.
//! - [`outbound`] makes outgoing connections, [`ops`] has the logs and metrics, and [`config`] the
//!   settings.
//! - [`record`] says what a key and a record are.
//! - [`bounded`], [`task`] and [`text`] are small shared tools.

pub mod api;
pub mod app;
pub mod auth;
pub mod cache;
pub mod client;
pub mod commands;
pub mod config;
pub mod inject;
pub mod mirror;
pub mod ops;
pub mod outbound;
pub mod proxy;
pub mod record;
pub mod search;
pub mod server;
pub mod store;
pub mod task;
pub mod text;
pub mod timeouts;
