//! An accepted socket, shared so that a request can check whether its client is still connected.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::task::Client;

/// Up to this size, copying a reply's parts for one `send` is faster than a `writev`.
const MAX_JOINED_BYTES: usize = 1024;

pub(super) struct SharedSocket(Arc<Mutex<TcpStream>>);

impl SharedSocket {
    pub fn new(socket: TcpStream) -> (Self, Client) {
        let socket = Arc::new(Mutex::new(socket));
        let client = Client(Arc::downgrade(&socket));
        (Self(socket), client)
    }
}

impl AsyncRead for SharedSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(cx, buffer)
    }
}

impl AsyncWrite for SharedSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if length > MAX_JOINED_BYTES {
            return Pin::new(&mut *self.0.lock()).poll_write_vectored(cx, slices);
        }
        let mut joined = [0; MAX_JOINED_BYTES];
        io::Write::write_vectored(&mut &mut joined[..], slices)?;
        self.poll_write(cx, &joined[..length])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A TCP socket has nothing to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(cx)
    }
}
