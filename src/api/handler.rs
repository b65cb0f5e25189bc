//! What a listener asks of whoever answers its requests.

use std::sync::Arc;

use http::Request;
use hyper::body::Incoming;

use super::{failure::Failure, reply::Reply};
use crate::{
    ops::{AuthState, RequestIds},
    proxy::Remote,
};

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request<Incoming>, peer: Peer) -> impl Future<Output = Reply> + Send;

    /// Told of a request that was refused before it could be handled. `head` is what came of it.
    fn note_unreadable(&self, _failure: &Failure, _head: &[u8], _ids: &RequestIds) {}

    /// Once every connection has closed, waits for the work that has outlived its own.
    fn finish(&self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// Who is at the other end of a connection.
pub struct Peer {
    pub remote: Remote,
    pub auth_state: Arc<AuthState>,
}
