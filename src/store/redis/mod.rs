//! Records in Redis: one server, a primary that Sentinel names, or a Cluster.
//!
//! fred carries the commands, one connection at a time. Reconnecting and routing are done here,
//! because fred's own would replay a write after its caller was told that it failed.
//!
//! Each file imports only from the rows below its own:
//!
//! - `client` is the store. A `scan` lists it, and `format` has what both send.
//! - The `deployment` takes each command to its primary, and follows redirects.
//! - `cluster` and `sentinel` say who the `primaries` are.
//! - A `node` keeps up one primary's connections: for reads, for `tracking`, and its `writer`'s.
//! - `replicas` waits for a write to reach them.
//! - `role`, `standing` and `witness` ask what a server is, and whether two connections reach the same.
//! - `dialer` opens a `link` or the `announcements`, to where `dns` leads. A link carries each `command`.

mod announcements;
mod client;
mod cluster;
mod command;
mod context;
mod deployment;
mod dialer;
mod dns;
mod failure;
mod format;
mod link;
mod mandate;
mod node;
mod primaries;
mod refusal;
mod replicas;
mod role;
mod scan;
mod sentinel;
mod standing;
mod tracking;
mod witness;
mod writer;

pub use client::Redis;
pub use command::Command;
pub use dialer::Dialer;
pub use link::Link;
pub use refusal::Refusal;
pub use scan::pattern;
pub use tracking::try_tracking;
