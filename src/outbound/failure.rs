//! The errors of outgoing requests, and their translation into messages for an operator.

use std::error::Error;

use crate::ops::with_causes;

const BAD_CERTIFICATE: &str = "invalid peer certificate";

/// Pairs of text to find in a rustls error and the message to show instead. The first match is
/// used. Some causes appear twice, for the error's `Display` and `Debug` forms.
const CERTIFICATE_ERRORS: &[(&str, &str)] = &[
    ("UnknownIssuer", "no trusted CA signed it"),
    (
        "CaUsedAsEndEntity",
        "it is a CA's own certificate, not a server's",
    ),
    (
        "BadSignature",
        "its signature does not match the trusted CA that it names",
    ),
    ("expired", "it has expired"),
    ("Expired", "it has expired"),
    ("not valid yet", "it is not valid yet"),
    ("NotValidYet", "it is not valid yet"),
    ("not valid for name", "it lists no host name"),
    ("NotValidForName", "it does not list the host's name"),
    ("key usage", "it is not meant for a server"),
    ("InvalidPurpose", "it is not meant for a server"),
    (
        "UnsupportedSignature",
        "it is signed with an algorithm that is too weak or unknown",
    ),
    ("UnsupportedCertVersion", "it is not X.509 version 3"),
];

const NOT_TLS: &str = "the server does not speak TLS on this port";
const TLS_VIOLATION: &str = "the server violated the TLS protocol";
const HANDSHAKE_REFUSED: &str = "the server refused the TLS handshake: it may need a client certificate, or lack TLS 1.2 and a modern cipher";

/// The same kind of pairs, for the other TCP and TLS errors.
const CONNECTION_ERRORS: &[(&str, &str)] = &[
    ("received corrupt message", NOT_TLS),
    (
        "alert: CertificateRequired",
        "the server requires a client certificate",
    ),
    (
        "alert: UnrecognisedName",
        "the server has no certificate for this host name",
    ),
    ("received fatal alert", HANDSHAKE_REFUSED),
    ("peer is incompatible", HANDSHAKE_REFUSED),
    ("peer misbehaved", TLS_VIOLATION),
    ("received unexpected", TLS_VIOLATION),
    (
        "tls handshake eof",
        "the server closed the connection during the TLS handshake",
    ),
    (
        "close_notify",
        "the connection closed before the response was complete",
    ),
    (
        "deadline has elapsed",
        "the server did not accept the connection in time",
    ),
];

/// A server gave no usable response. The text says why, and may be shown to an operator.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(pub String);

/// A request failed before the head of its response arrived.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// None of the request was sent.
    #[error("cannot connect: {0}")]
    Connect(Unreachable),
    /// The server may have received the request.
    #[error("{}", describe_error(.0))]
    Exchange(hyper::Error),
}

impl From<SendError> for Unreachable {
    fn from(error: SendError) -> Self {
        Self(error.to_string())
    }
}

/// Describes a TCP, TLS or HTTP error and its causes, without the libraries' debug output.
pub fn describe_error(error: &(dyn Error + 'static)) -> String {
    let text = with_causes(error);
    if let Some((_, names)) = text.split_once("is only valid for ") {
        let names = names.replace("DnsName(", "").replace("IpAddress(", "");
        let names = names.replace(['"', ')'], "");
        return format!("{BAD_CERTIFICATE}: it is only valid for {names}");
    }
    describe_certificate_error(&text)
        .or_else(|| look_up(CONNECTION_ERRORS, &text).map(Into::into))
        .unwrap_or(text)
}

/// Says what is wrong with a server's certificate, given a rustls error in its `Display` or
/// `Debug` form. Returns `None` if the error is about something else.
pub fn describe_certificate_error(error: &str) -> Option<String> {
    let cause = look_up(CERTIFICATE_ERRORS, error).unwrap_or("it is malformed or unusable for TLS");
    is_certificate_error(error).then(|| format!("{BAD_CERTIFICATE}: {cause}"))
}

/// Whether an error's text says that a server's certificate was rejected.
pub fn is_certificate_error(error: &str) -> bool {
    error.contains(BAD_CERTIFICATE) || error.contains("InvalidCertificate")
}

fn look_up(table: &[(&str, &'static str)], error: &str) -> Option<&'static str> {
    let row = table.iter().find(|(pattern, _)| error.contains(pattern));
    row.map(|(_, message)| *message)
}
