//! Lets hyper read a response from a server that has stopped reading the request.
//!
//! A server that refuses a large upload responds and closes while we are still sending. hyper would
//! report the broken pipe and never read the 413. So writes to a closed connection are discarded,
//! and reading alone determines how the request ends.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use hyper::rt::{Read, ReadBufCursor, Write};

/// A stream whose writes still succeed after its peer has closed it.
pub(super) struct KeepReading<S>(pub S);

fn ignore_closed<T>(written: Poll<io::Result<T>>, if_closed: T) -> Poll<io::Result<T>> {
    written.map(|result| match result.as_ref().map_err(io::Error::kind) {
        Err(io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => Ok(if_closed),
        _ => result,
    })
}

impl<S: Write + Unpin> Write for KeepReading<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ignore_closed(Pin::new(&mut self.0).poll_write(cx, bytes), bytes.len())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ignore_closed(Pin::new(&mut self.0).poll_flush(cx), ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

impl<S: Read + Unpin> Read for KeepReading<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}
