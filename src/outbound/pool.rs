//! Sends requests over connections that are kept open, any of which may have died unnoticed.
//!
//! hyper-util's client cannot be told to use a new connection, so its second try meets the next
//! dead one.

use std::{
    error::Error,
    pin::{Pin, pin},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::select_ok;
use http::{HeaderValue, Request, Response, Uri, header::HOST};
use http_body_util::Full;
use hyper::{
    body::{Body, Incoming},
    client::conn::http1,
};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    connector::Connector,
    early_reply::KeepReading,
    failure::SendError,
    idle::{Connection, IDLE_TIMEOUT, Idle},
    port::{default_port, port_of},
};
use crate::timeouts;

/// Bounds a reply's head, and what a connection holds of a body, each way.
const MAX_BUFFER_BYTES: usize = 64 * 1024;
/// How long a slow reply is taken as a sign of what the next will need.
const SLOWNESS_LASTS: Duration = Duration::from_secs(5);

type Reply = Result<Response<Incoming>, SendError>;

pub struct Pool<B> {
    connector: Connector,
    idle: Idle<B>,
    call_timeout: Duration,
    /// The longest that a read has lately waited for its reply, and when that came.
    slowest: Mutex<(Duration, Instant)>,
}

impl<B> Pool<B>
where
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    /// `call_timeout` is how long callers wait. Most of it is left for a second try.
    pub fn new(connector: Connector, call_timeout: Duration, idle_timeout: Duration) -> Self {
        Self {
            connector,
            idle: Idle::new(idle_timeout),
            call_timeout,
            slowest: Mutex::new((Duration::ZERO, Instant::now())),
        }
    }

    /// A read brings a `spare`, which goes over a new connection if the first one breaks or seems
    /// dead. A request with none is never sent twice.
    pub async fn send(
        &self,
        server: &Uri,
        request: Request<B>,
        spare: Option<Request<B>>,
    ) -> Reply {
        let (began, is_read) = (Instant::now(), spare.is_some());
        // With only one try, a write takes no connection that has been quiet for long.
        let max_age = if is_read { Duration::MAX } else { IDLE_TIMEOUT };
        let kept = self.idle.take(server, max_age);
        let is_kept = kept.is_some();
        let mut first = pin!(self.exchange(server, kept, request, is_read));
        let outcome = match is_kept {
            true => timeout(timeouts::before_retry(self.call_timeout), &mut first)
                .await
                .ok(),
            false => Some(first.as_mut().await),
        };
        let outcome = match outcome {
            Some(reply) if !is_hang_up(&reply) => return reply,
            broken_or_silent => broken_or_silent,
        };
        self.idle.drop_unheard_since(server, began);
        // Boxed, so that the common case keeps a small future.
        let again = |spare| Box::pin(self.exchange(server, None, spare, true));
        match (outcome, spare) {
            (Some(broken), None) => broken,
            (None, None) => first.await,
            (Some(_), Some(spare)) => again(spare).await,
            (None, Some(spare)) => self.race(first, again(spare).as_mut()).await,
        }
    }

    /// Silence may only mean a busy server. So the first try goes on beside the second, and a
    /// server that has lately been as slow is not given twice the work.
    async fn race<F: Future<Output = Reply>>(
        &self,
        mut first: Pin<&mut F>,
        second: Pin<&mut F>,
    ) -> Reply {
        let (slowest, seen) = *self.slowest.lock();
        // The second try keeps a quarter of the caller's time, whatever has gone before.
        let grace = match seen.elapsed() > SLOWNESS_LASTS {
            true => Duration::ZERO,
            false => slowest.min(timeouts::slow_server_extension(self.call_timeout)),
        };
        match timeout(grace, &mut first).await {
            Ok(reply) if is_hang_up(&reply) => second.await,
            Ok(reply) => reply,
            Err(_) => {
                let tries: [Pin<&mut F>; 2] = [first.as_mut(), second];
                select_ok(tries).await.map(|(reply, _)| reply)
            }
        }
    }

    async fn exchange(
        &self,
        server: &Uri,
        mut kept: Option<Connection<B>>,
        mut request: Request<B>,
        is_read: bool,
    ) -> Reply {
        loop {
            let (mut connection, is_kept) = match kept.take() {
                Some(connection) => (connection, true),
                None => (Box::pin(self.connect(server)).await?, false),
            };
            let sent = Instant::now();
            match connection.sender.try_send_request(request).await {
                Ok(response) => {
                    if is_read {
                        self.note_wait(sent);
                    }
                    self.idle.keep(connection);
                    return Ok(response);
                }
                // hyper gives a request back only if none of it was sent.
                Err(mut error) => match error.take_message() {
                    Some(unsent) if is_kept => request = unsent,
                    _ => return Err(SendError::Exchange(error.into_error())),
                },
            }
        }
    }

    fn note_wait(&self, sent: Instant) {
        let (mut slowest, now) = (self.slowest.lock(), Instant::now());
        if now - sent >= slowest.0 || now - slowest.1 > SLOWNESS_LASTS {
            *slowest = (now - sent, now);
        }
    }

    async fn connect(&self, server: &Uri) -> Result<Connection<B>, SendError> {
        let stream = self.connector.connect(server).await;
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            .handshake(KeepReading(stream.map_err(SendError::Connect)?))
            .await
            .map_err(SendError::Exchange)?;
        tokio::spawn(driver);
        let server = server.clone();
        Ok(Connection { server, sender })
    }
}

impl Pool<Full<Bytes>> {
    /// As [`Self::send`], to the server that the request's URL names.
    pub async fn send_to_url(&self, mut request: Request<Full<Bytes>>, is_read: bool) -> Reply {
        let url = std::mem::take(request.uri_mut());
        if let Some(target) = url.path_and_query() {
            *request.uri_mut() = target.clone().into();
        }
        if let Some(host) = host_header(&url) {
            request.headers_mut().entry(HOST).or_insert(host);
        }
        let spare = is_read.then(|| request.clone());
        self.send(&url, request, spare).await
    }
}

/// With no port if it is the scheme's own, which is how AWS signs it.
fn host_header(url: &Uri) -> Option<HeaderValue> {
    let host = url.host()?;
    match port_of(url) {
        port if port == default_port(url) => host.parse().ok(),
        port => format!("{host}:{port}").parse().ok(),
    }
}

fn is_hang_up(reply: &Reply) -> bool {
    reply.as_ref().is_err_and(SendError::is_hang_up)
}
