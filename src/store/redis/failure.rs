//! Puts a connection's error into words. fred keeps only its `Debug` form.

use crate::{
    outbound::describe_certificate_error,
    store::error::{Cause, Outage},
};

/// By the name that rustls has for each.
const TLS_ERRORS: [(&str, Cause, &str); 5] = [
    (
        "CertificateRequired",
        Cause::ClientCertificate,
        "it wants a client certificate",
    ),
    (
        "UnknownCA",
        Cause::ClientCertificate,
        "it does not trust the client certificate's CA",
    ),
    (
        "Certificate",
        Cause::ClientCertificate,
        "it refused the client certificate",
    ),
    (
        "HandshakeFailure",
        Cause::ClientCertificate,
        "it refused the TLS handshake, as for want of a client certificate",
    ),
    (
        "InvalidMessage",
        Cause::Unreachable,
        "its answer is not TLS",
    ),
];

/// `debug` is such as `Os { code: 111, kind: ConnectionRefused, message: "Connection refused" }`.
pub(super) fn outage(debug: &str) -> Outage {
    if let Some(fault) = describe_certificate_error(debug) {
        return Outage::new(Cause::Untrusted, fault);
    }
    if let Some(&(_, cause, words)) = TLS_ERRORS.iter().find(|(name, ..)| debug.contains(name)) {
        return Outage::new(cause, words);
    }
    let words = match debug.split('"').nth(1) {
        Some(quoted) => quoted,
        None if debug.contains(['{', '(']) => "the connection failed",
        None => debug,
    };
    Outage::new(Cause::Unreachable, words)
}
