//! Gives a request that hyper cannot parse our usual error response, with a reason and a
//! correlation id.
//!
//! hyper writes a bare status line, and has no option to change that. So the socket fails that
//! write with [`write_error`], hyper ends with an error from which [`cause`] recovers the reason,
//! and the connection then sends [`response`] itself.
//!
//! This assumes that hyper writes nothing else between requests, and that it keeps a write's error
//! as the source of its own. The tests in `server::framing` check both.

use std::{error::Error, io};

use crate::{
    api::ApiError,
    ops::{CORRELATION_ID, RequestIds},
};

/// Turns the response that hyper tried to write into an I/O error that holds the reason.
pub(super) fn write_error(hyper_response: &[u8]) -> io::Error {
    io::Error::other(match hyper_response.split(|&byte| byte == b' ').nth(1) {
        Some(b"414" | b"431") => ApiError::HeadTooLarge,
        _ => ApiError::NotHttp,
    })
}

/// Returns why the request could not be parsed, or `None` if `error` is about something else.
pub(super) fn cause(error: &hyper::Error) -> Option<&ApiError> {
    if error.is_parse_version_h2() {
        return Some(&ApiError::Http2);
    }
    let write = error.source()?.downcast_ref::<io::Error>()?;
    write.get_ref()?.downcast_ref()
}

/// Serializes the error response, which also closes the connection.
pub(super) fn response(error: &ApiError, ids: &RequestIds) -> String {
    let mut reply = error.to_reply();
    let body = error.body();
    let id = ids.correlation_header().clone();
    reply.headers_mut().insert(CORRELATION_ID, id);
    let mut text = format!("HTTP/1.1 {}\r\n", reply.status());
    for (name, value) in reply.headers() {
        text += &format!("{name}: {}\r\n", value.to_str().unwrap_or_default());
    }
    text + &format!(
        "content-length: {}\r\nconnection: close\r\n\r\n{body}",
        body.len()
    )
}
