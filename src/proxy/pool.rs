//! Keeps connections to upstream open between calls. With one host to serve, this does less work
//! per call than hyper-util's client.

use std::{collections::VecDeque, time::Instant};

use http::{Request, Response, Uri};
use hyper::{
    body::Incoming,
    client::conn::http1::{self, SendRequest},
};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use parking_lot::Mutex;
use tower_service::Service;

use super::{socket::Socket, streams::Upload};
use crate::outbound::{IDLE_TIMEOUT, MAX_IDLE_CONNECTIONS};

/// Bounds a reply's head, and what a connection holds of a body, each way.
const MAX_BUFFER_BYTES: usize = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("cannot connect")]
    Connect(#[source] Box<dyn std::error::Error + Send + Sync>),
    #[error(transparent)]
    Exchange(#[from] hyper::Error),
}

pub(super) struct Pool {
    connector: HttpsConnector<HttpConnector>,
    upstream: Uri,
    /// In the order in which their last replies began. One may still be carrying that reply, which
    /// dropping it does not cut short.
    used: Mutex<VecDeque<(SendRequest<Upload>, Instant)>>,
}

impl Pool {
    pub fn new(connector: HttpsConnector<HttpConnector>, upstream: Uri) -> Self {
        Self {
            connector,
            upstream,
            used: Mutex::default(),
        }
    }

    pub async fn send(&self, mut request: Request<Upload>) -> Result<Response<Incoming>, Error> {
        loop {
            let (mut connection, is_reused) = match self.take_idle() {
                Some(connection) => (connection, true),
                // Boxed, so that the common case keeps a small future.
                None => (Box::pin(self.connect()).await?, false),
            };
            match connection.try_send_request(request).await {
                Ok(response) => {
                    self.keep(connection);
                    return Ok(response);
                }
                // hyper gives a request back only if none of it was sent.
                Err(mut error) => match error.take_message() {
                    Some(unsent) if is_reused => request = unsent,
                    _ => return Err(error.into_error().into()),
                },
            }
        }
    }

    fn take_idle(&self) -> Option<SendRequest<Upload>> {
        let (mut used, now) = (self.used.lock(), Instant::now());
        while used
            .pop_front_if(|(_, at)| now - *at > IDLE_TIMEOUT)
            .is_some()
        {}
        let latest = used.iter().rposition(|(each, _)| each.is_ready())?;
        used.remove(latest).map(|(connection, _)| connection)
    }

    fn keep(&self, connection: SendRequest<Upload>) {
        let mut used = self.used.lock();
        if used.len() == MAX_IDLE_CONNECTIONS {
            used.pop_front();
        }
        used.push_back((connection, Instant::now()));
    }

    async fn connect(&self) -> Result<SendRequest<Upload>, Error> {
        let socket = self.connector.clone().call(self.upstream.clone()).await;
        let (connection, driver) = http1::Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            .handshake(Socket(socket.map_err(Error::Connect)?))
            .await?;
        tokio::spawn(driver);
        Ok(connection)
    }
}
