//! Carries connections: accepts them, holds them to their limits, and drains them. What a request
//! means is its [`Handler`]'s business.
//!
//! A `listener` gives each `connection` one of its `seats`. The connection's socket and bodies are
//! `watched`, which keeps its `activity` current. By that the listener times it out, and
//! `shedding` chooses who gives way.

mod activity;
mod connection;
mod listener;
mod seats;
mod shedding;
mod signal;
mod tls;
mod unreadable;
mod wakefulness;
mod watched;

pub use listener::Listener;
pub use signal::shutdown_signal;
pub use tls::Tls;
