//! Connections to upstream on which a failed write does not hide the reply.
//!
//! A server that refuses a large upload answers and closes while we are still sending. hyper would
//! report the broken pipe and never read the 413. If there is no reply, the read fails instead.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{TryFutureExt, future::MapOk};
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use tower_service::Service;

type Inner = HttpsConnector<HttpConnector>;
type InnerStream = <Inner as Service<Uri>>::Response;

#[derive(Clone)]
pub(super) struct Connector(pub Inner);

impl Service<Uri> for Connector {
    type Response = Stream;
    type Error = <Inner as Service<Uri>>::Error;
    type Future = MapOk<<Inner as Service<Uri>>::Future, fn(InnerStream) -> Stream>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, upstream: Uri) -> Self::Future {
        self.0.call(upstream).map_ok(Stream)
    }
}

pub(super) struct Stream(InnerStream);

fn unless_closed<T>(written: Poll<io::Result<T>>, pretended: T) -> Poll<io::Result<T>> {
    written.map(|result| match result.as_ref().map_err(io::Error::kind) {
        Err(io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => Ok(pretended),
        _ => result,
    })
}

impl Write for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        unless_closed(Pin::new(&mut self.0).poll_write(cx, bytes), bytes.len())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        unless_closed(Pin::new(&mut self.0).poll_flush(cx), ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

impl Read for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        self.0.connected()
    }
}
