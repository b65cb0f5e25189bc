//! Keeps a write from being sent after its client has disconnected. Such a client may have retried
//! on another pod and made newer changes since, which the late write would undo.
//!
//! A request runs inside [`Client::run`], and the code that sends a write calls
//! [`stop_if_disconnected`] after its last wait. Work that has nothing left to send runs to its end.

use std::{
    cell::Cell,
    future::{pending, poll_fn},
    pin::pin,
    sync::Weak,
    task::Poll,
};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::net::TcpStream;

/// Other systems report a closed connection as `HUP`, which needs no flag.
#[cfg(not(target_os = "linux"))]
const PEER_CLOSED: PollFlags = PollFlags::empty();
#[cfg(target_os = "linux")]
const PEER_CLOSED: PollFlags = PollFlags::RDHUP;

tokio::task_local! {
    static SCOPE: Scope;
}

struct Scope {
    client: Client,
    has_sent: Cell<bool>,
    is_stopped: Cell<bool>,
}

/// Work was dropped, because it was about to send a write too late.
#[derive(Debug, thiserror::Error)]
#[error("the client has disconnected")]
pub struct Disconnected {
    /// Whether an earlier write of the same work had been sent.
    pub may_have_applied: bool,
}

/// A handle to a client's connection, which does not keep the connection open.
#[derive(Clone)]
pub struct Client(pub Weak<Mutex<TcpStream>>);

impl Client {
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Result<T, Disconnected> {
        let mut work = pin!(work);
        let until_stopped = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending if SCOPE.with(|scope| scope.is_stopped.get()) => {
                let may_have_applied = SCOPE.with(|scope| scope.has_sent.get());
                Poll::Ready(Err(Disconnected { may_have_applied }))
            }
            poll => poll.map(Ok),
        });
        let scope = Scope {
            client: self.clone(),
            has_sent: Cell::new(false),
            is_stopped: Cell::new(false),
        };
        SCOPE.scope(scope, until_stopped).await
    }

    /// The kernel is asked, because hyper sees a close only after it has read all earlier input.
    fn is_disconnected(&self) -> bool {
        self.0.upgrade().is_none_or(|socket| {
            let (socket, no_wait) = (socket.lock(), Timespec::default());
            poll(&mut [PollFd::new(&*socket, PEER_CLOSED)], Some(&no_wait)) == Ok(1)
        })
    }
}

/// Never returns if the current request's client has disconnected. Outside [`Client::run`], it
/// returns at once.
pub async fn stop_if_disconnected() {
    let is_stopped = SCOPE.try_with(|scope| {
        let is_stopped = scope.client.is_disconnected();
        scope.is_stopped.set(is_stopped);
        scope.has_sent.set(scope.has_sent.get() || !is_stopped);
        is_stopped
    });
    if is_stopped == Ok(true) {
        pending().await
    }
}
