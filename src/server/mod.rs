//! The HTTP server: it accepts connections, enforces their limits and timeouts, and drains them at
//! shutdown. Each request is passed to an [`api::Handler`](crate::api::Handler).
//!
//! A `listener` runs each `connection` as a task, and lists it in a `table` with its `activity`.
//! The listener uses that activity to time connections out, and `shedding` uses it to choose which
//! one to close when the listener is full.

mod activity;
mod connection;
mod large_requests;
mod listener;
mod shedding;
mod socket;
mod table;
mod tls;
mod unreadable;

use std::io;

pub use listener::Listener;
pub use tls::Tls;
use tokio::signal::unix::{SignalKind, signal};

/// Returns a future that resolves on SIGTERM or SIGINT. The handlers are installed at once, so that
/// a signal during start-up is not missed.
pub fn shutdown_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
