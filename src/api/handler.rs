//! The interface between a listener and the code that answers its requests.

use std::sync::Arc;

use http::Request;
use hyper::body::Incoming;

use super::{error::ApiError, reply::Reply};
use crate::{
    ops::{AuthState, RequestIds},
    proxy::Remote,
    task::Client,
};

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request<Incoming>, peer: Peer) -> impl Future<Output = Reply> + Send;

    /// Called for a request that could not be parsed. `head` holds the bytes that were received.
    fn on_unparsable(&self, _error: &ApiError, _head: &[u8], _ids: &RequestIds) {}

    /// Called at shutdown, after every connection has closed, to finish background work.
    fn finish(&self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// The client at the other end of a connection.
#[derive(Clone)]
pub struct Peer {
    pub remote: Remote,
    pub client: Client,
    pub auth_state: Arc<AuthState>,
}
