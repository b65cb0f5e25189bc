//! What hyper leaves to us in a request's head.

use http::{Method, Request, Uri, Version, header::HOST};

/// As RFC 9112 asks. The hops on the way could each take another of two for the real one.
pub(super) fn has_one_host<B>(request: &Request<B>) -> bool {
    let mut hosts = request.headers().get_all(HOST).iter();
    match (hosts.next(), hosts.next()) {
        (None, _) => request.version() == Version::HTTP_10,
        (Some(host), None) => host.as_bytes().iter().all(may_be_in_a_host),
        _ => false,
    }
}

/// A comma may not: it is how a gateway joins two.
fn may_be_in_a_host(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric()
        || matches!(byte, b'.' | b':' | b'-' | b'_' | b'[' | b']' | b'%' | b'~')
        || b"!$&'()*+;=".contains(byte)
}

/// The method and target of a head that hyper has refused, if that much can be read.
pub(super) fn request_line(head: &[u8]) -> Option<(Method, Uri)> {
    let line = head.split(|&byte| byte == b'\n').next()?;
    let mut words = line.split(|&byte| byte == b' ');
    let method = Method::from_bytes(words.next()?).ok()?;
    // The query may be what was wrong with it.
    let target = words.next()?.split(|&byte| byte == b'?').next()?;
    Some((method, Uri::try_from(target).ok()?))
}
