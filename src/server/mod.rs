//! Accepts connections, holds them to their limits, routes their requests, and drains them.

mod activity;
mod connection;
mod connections;
mod listener;
mod ops_pages;
pub mod route;
mod router;
mod tls;
mod watched;

use http::Request;
use hyper::body::Incoming;
pub use listener::Listener;
pub use ops_pages::OpsPages;
pub use router::Router;
pub use tls::Tls;

use crate::api::reply::Reply;
pub use crate::proxy::Peer;

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request<Incoming>, peer: Peer) -> impl Future<Output = Reply> + Send;
}

/// Listens at once, so that a signal during start-up is not missed. Resolves on SIGTERM or SIGINT.
pub fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
