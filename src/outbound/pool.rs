//! A pool of HTTP/1.1 connections that recovers when they die unnoticed, as after a NAT restarts.
//!
//! If a pooled connection breaks or stays silent, the other idle connections to that server are
//! closed, and a read is retried on a new connection. A write is never sent twice.
//!
//! hyper-util's client cannot do this: it can close idle connections only by dropping its whole
//! pool, including the connections in use, and it cannot limit their age for one request.

use std::{
    collections::VecDeque,
    error::Error,
    pin::{Pin, pin},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::select_ok;
use http::{HeaderValue, Request, Response, Uri, header::HOST};
use http_body_util::Full;
use hyper::{
    body::{Body, Incoming},
    client::conn::http1::{self, SendRequest},
};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{connector::Connector, early_reply::KeepReading, failure::SendError};
use crate::{task, timeouts};

/// This is under the 5 s after which the Policy Service (uvicorn) closes an idle connection.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE_CONNECTIONS: usize = 64;
/// Limits a response's head, and how much of a body a connection buffers in each direction.
const MAX_BUFFER_BYTES: usize = 64 * 1024;
/// How long a slow response delays later retries.
const LATENCY_WINDOW: Duration = Duration::from_secs(5);

type SendResult = Result<Response<Incoming>, SendError>;

pub struct Pool<B> {
    connector: Connector,
    idle: Arc<Mutex<IdleList<B>>>,
    idle_timeout: Duration,
    call_timeout: Duration,
    /// The highest recent latency of a read, and when it was measured.
    peak_latency: Mutex<(Duration, Instant)>,
}

struct IdleList<B> {
    /// Each connection has the time at which its last response began, and the newest is last. That
    /// response may still be streaming. Dropping the connection does not interrupt it.
    connections: VecDeque<(PooledConnection<B>, Instant)>,
    has_expiry_task: bool,
}

struct PooledConnection<B> {
    server: Uri,
    sender: SendRequest<B>,
}

impl<B> PooledConnection<B> {
    fn is_to(&self, server: &Uri) -> bool {
        self.server.authority() == server.authority() && self.server.scheme() == server.scheme()
    }
}

impl<B> Pool<B>
where
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    /// `call_timeout` is how long callers wait for a response. The pool does not enforce it, and
    /// only uses it to decide when to retry.
    pub fn new(connector: Connector, call_timeout: Duration, idle_timeout: Duration) -> Self {
        let idle = IdleList {
            connections: VecDeque::new(),
            has_expiry_task: false,
        };
        Self {
            connector,
            idle: Arc::new(Mutex::new(idle)),
            idle_timeout,
            call_timeout,
            peak_latency: Mutex::new((Duration::ZERO, Instant::now())),
        }
    }

    /// Sends `request` to `server`. For a read, `retry` is a copy to send on a new connection if
    /// the first one breaks or stays silent. Without it, the request is never sent twice.
    pub async fn send(
        &self,
        server: &Uri,
        request: Request<B>,
        retry: Option<Request<B>>,
    ) -> SendResult {
        let began = Instant::now();
        let is_read = retry.is_some();
        // A write cannot be retried, so it avoids a connection that has been idle for long.
        let max_age = if is_read { Duration::MAX } else { IDLE_TIMEOUT };
        let pooled = self.take_idle(server, max_age);
        let is_pooled = pooled.is_some();
        let mut first = pin!(self.attempt(server, pooled, request, is_read));
        let outcome = if is_pooled {
            timeout(timeouts::before_retry(self.call_timeout), &mut first).await
        } else {
            Ok(first.as_mut().await)
        };
        let outcome = match outcome {
            Ok(result) if !is_connection_lost(&result) => return result,
            lost_or_silent => lost_or_silent,
        };

        self.close_idle(server, began);
        // The retry is boxed to keep this future small in the common case.
        let second = retry.map(|retry| Box::pin(self.attempt(server, None, retry, true)));
        match (outcome, second) {
            (Ok(lost), None) => lost,
            (Ok(_lost), Some(second)) => second.await,
            (Err(_silent), None) => first.await,
            (Err(_silent), Some(mut second)) => self.hedge(first, second.as_mut()).await,
        }
    }

    /// Runs both attempts and returns the first response, because a silent server may only be
    /// busy. The second attempt is delayed by the recent peak latency, so that a slow server's
    /// load is not doubled.
    async fn hedge<F: Future<Output = SendResult>>(
        &self,
        mut first: Pin<&mut F>,
        second: Pin<&mut F>,
    ) -> SendResult {
        let (peak, measured_at) = *self.peak_latency.lock();
        let delay = if measured_at.elapsed() > LATENCY_WINDOW {
            Duration::ZERO
        } else {
            peak.min(timeouts::slow_server_extension(self.call_timeout))
        };
        match timeout(delay, &mut first).await {
            Ok(result) if is_connection_lost(&result) => second.await,
            Ok(result) => result,
            Err(_) => {
                let attempts: [Pin<&mut F>; 2] = [first.as_mut(), second];
                select_ok(attempts).await.map(|(response, _)| response)
            }
        }
    }

    /// Sends `request` once, on `pooled` or else on a new connection.
    async fn attempt(
        &self,
        server: &Uri,
        mut pooled: Option<PooledConnection<B>>,
        mut request: Request<B>,
        is_read: bool,
    ) -> SendResult {
        loop {
            let is_pooled = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect(server)).await?,
            };
            if !is_read {
                task::stop_if_disconnected().await;
            }
            let sent_at = Instant::now();
            match connection.sender.try_send_request(request).await {
                Ok(response) => {
                    if is_read {
                        self.record_latency(sent_at);
                    }
                    self.put_idle(connection);
                    return Ok(response);
                }
                // hyper gives a request back only if none of it was sent.
                Err(mut error) => match error.take_message() {
                    Some(unsent) if is_pooled => request = unsent,
                    _ => return Err(SendError::Exchange(error.into_error())),
                },
            }
        }
    }

    fn record_latency(&self, sent_at: Instant) {
        let (peak, measured_at) = &mut *self.peak_latency.lock();
        let now = Instant::now();
        if now - sent_at >= *peak || now - *measured_at > LATENCY_WINDOW {
            *peak = now - sent_at;
            *measured_at = now;
        }
    }

    async fn connect(&self, server: &Uri) -> Result<PooledConnection<B>, SendError> {
        let stream = self.connector.connect(server).await;
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            .handshake(KeepReading(stream.map_err(SendError::Connect)?))
            .await
            .map_err(SendError::Exchange)?;
        tokio::spawn(driver);
        let server = server.clone();
        Ok(PooledConnection { server, sender })
    }

    /// Takes the most recently used connection to `server`, unless it is older than `max_age`.
    fn take_idle(&self, server: &Uri, max_age: Duration) -> Option<PooledConnection<B>> {
        let connections = &mut self.idle.lock().connections;
        let newest = connections
            .iter()
            .rposition(|(each, _)| each.sender.is_ready() && each.is_to(server))?;
        let (_, used_at) = connections[newest];
        if used_at.elapsed() > max_age.min(self.idle_timeout) {
            return None;
        }
        connections.remove(newest).map(|(connection, _)| connection)
    }

    fn put_idle(&self, connection: PooledConnection<B>) {
        let mut idle = self.idle.lock();
        if idle.connections.len() == MAX_IDLE_CONNECTIONS {
            idle.connections.pop_front();
        }
        idle.connections.push_back((connection, Instant::now()));
        if !idle.has_expiry_task {
            idle.has_expiry_task = true;
            tokio::spawn(expire_idle(Arc::downgrade(&self.idle), self.idle_timeout));
        }
    }

    /// Closes the idle connections to `server` that have had no response after `since`. Whatever
    /// killed one connection has probably killed them too.
    fn close_idle(&self, server: &Uri, since: Instant) {
        let connections = &mut self.idle.lock().connections;
        connections.retain(|(each, used_at)| *used_at > since || !each.is_to(server));
    }
}

impl Pool<Full<Bytes>> {
    /// Sends `request` to the server in its absolute URL. Only a read may be sent twice.
    pub async fn send_to_url(
        &self,
        mut request: Request<Full<Bytes>>,
        is_read: bool,
    ) -> SendResult {
        let url = std::mem::take(request.uri_mut());
        if let Some(target) = url.path_and_query() {
            *request.uri_mut() = target.clone().into();
        }
        if let Some(host) = host_header(&url) {
            request.headers_mut().entry(HOST).or_insert(host);
        }
        let retry = is_read.then(|| request.clone());
        self.send(&url, request, retry).await
    }
}

/// Closes expired connections. It ends when none are left, so that an unused pool runs no timer.
async fn expire_idle<B>(idle: Weak<Mutex<IdleList<B>>>, idle_timeout: Duration) {
    loop {
        tokio::time::sleep(idle_timeout).await;
        let Some(idle) = idle.upgrade() else { return };
        let mut idle = idle.lock();
        idle.connections
            .retain(|(_, used_at)| used_at.elapsed() < idle_timeout);
        if idle.connections.is_empty() {
            idle.has_expiry_task = false;
            return;
        }
    }
}

/// Leaves out a default port, as AWS does when it signs this header.
fn host_header(url: &Uri) -> Option<HeaderValue> {
    let host = url.host()?;
    match url.port_u16() {
        Some(port) if port != default_port(url) => format!("{host}:{port}").parse().ok(),
        _ => host.parse().ok(),
    }
}

/// The default port of the URL's scheme.
pub fn default_port(url: &Uri) -> u16 {
    match url.scheme_str() {
        Some("https") => 443,
        _ => 80,
    }
}

/// Whether the connection closed or failed. A malformed response or request body does not count.
fn is_connection_lost(result: &SendResult) -> bool {
    matches!(result, Err(SendError::Exchange(error)) if !error.is_parse() && !error.is_user())
}
