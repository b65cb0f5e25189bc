//! The implementation of the `policy-sidecar` binary. It is a library only so that tests can reach
//! a few of its modules. It is not a public API, and any release may change it.
//!
//! Each module imports only from those below it in this list. `docs/architecture.md` has more.
//!
//! - `commands` is the command line.
//! - `app` builds and runs the sidecar, `inject` adds it to Kubernetes pods, `client` is the API
//!   client behind the `users` and `policy` commands, and `policy` works on an author's Rego.
//! - `server` accepts connections and enforces their limits.
//! - `api` routes requests, handles them, and turns errors into HTTP statuses.
//! - `auth` identifies callers, `store` holds user records, `search` filters search queries,
//!   `mirror` copies writes to the Policy Service, and `proxy` forwards every other request to it.
//! - `outbound` makes outgoing HTTP requests.
//! - `ops` has the logs, metrics and traces.
//! - `config` parses and validates the settings.
//! - `record` defines and validates user records.
//! - `cache`, `task`, `text`, `time_text` and `timeouts` are small shared utilities.

pub mod api;
mod app;
mod auth;
mod cache;
mod client;
pub mod commands;
pub mod config;
pub mod inject;
mod mirror;
mod ops;
mod outbound;
mod policy;
mod proxy;
pub mod record;
mod search;
mod server;
mod store;
mod task;
mod text;
mod time_text;
mod timeouts;
