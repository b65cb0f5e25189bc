//! A request that hyper cannot read gets a reply like any other, with a reason and an id.
//!
//! hyper would send a bare status, and has no setting against that. So its write fails with the
//! reason, which ends its part, and the reply is written here.
//!
//! This takes two things of hyper on trust, and the tests in `server::framing` hold it to both: it
//! writes nothing else between requests, and it keeps a write's error as the source of its own.

use std::{error::Error, io};

use crate::{
    api::Failure,
    ops::{CORRELATION_ID, RequestIds},
};

/// The error for what hyper writes when no request is being answered.
pub(super) fn refuse_write(bare_reply: &[u8]) -> io::Error {
    io::Error::other(match bare_reply.split(|&byte| byte == b' ').nth(1) {
        Some(b"414" | b"431") => Failure::HeadTooLarge,
        _ => Failure::NotHttp,
    })
}

/// `None` if the connection ended for another reason.
pub(super) fn reason(error: &hyper::Error) -> Option<&Failure> {
    if error.is_parse_version_h2() {
        return Some(&Failure::Http2);
    }
    let write = error.source()?.downcast_ref::<io::Error>()?;
    write.get_ref()?.downcast_ref()
}

/// As it goes on the wire. It is the connection's last.
pub(super) fn reply(failure: &Failure, ids: &RequestIds) -> String {
    let (mut reply, body) = (failure.to_reply(), failure.body());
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
