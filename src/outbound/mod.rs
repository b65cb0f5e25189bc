//! Outgoing HTTP.
//!
//! Every request goes through a [`Pool`] of connections. The proxy and the DynamoDB store use one
//! directly, and everything else uses a [`Fetcher`]. Both are built from [`Outbound`], which holds
//! the trusted roots and `HTTPS_PROXY`.

mod body_reader;
mod collector;
mod connector;
mod early_reply;
mod failure;
mod fetch;
mod https_proxy;
mod pool;

pub use collector::Collector;
pub use connector::Outbound;
pub use failure::{
    SendError, Unreachable, describe_certificate_error, describe_error, is_certificate_error,
};
pub use fetch::Fetcher;
pub use pool::{IDLE_TIMEOUT, Pool, default_port};
