//! How the sidecar reaches other services. Every HTTP call goes through a [`Pool`]: the proxy's,
//! DynamoDB's, and by way of a [`Fetcher`] all the rest.

mod collector;
mod connector;
mod early_reply;
mod failure;
mod fetch;
mod https_proxy;
mod idle;
mod no_proxy;
mod pool;
mod port;
mod room;
mod setup;

pub use collector::Collector;
pub use failure::{
    SendError, Unreachable, describe_certificate_error, describe_error, is_certificate_error,
};
pub use fetch::Fetcher;
pub use idle::IDLE_TIMEOUT;
pub use pool::Pool;
pub use port::default_port;
pub use setup::Outbound;
