//! Why a call got no answer, in words for an operator.

use std::error::Error;

use crate::ops::with_causes;

const BAD_CERTIFICATE: &str = "invalid peer certificate";

/// rustls gives these by their names in its source. The first that matches counts.
const CERTIFICATE_FAULTS: &[(&str, &str)] = &[
    ("UnknownIssuer", "no trusted CA signed it"),
    ("CaUsedAsEndEntity", "it is a CA's own, not a server's"),
    (
        "BadSignature",
        "the trusted CA of that name did not sign it",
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
const NO_COMMON_TLS: &str = "the server refused the TLS handshake: it may need a client certificate, or lack TLS 1.2 and a modern cipher";

const OTHER_FAULTS: &[(&str, &str)] = &[
    ("received corrupt message", NOT_TLS),
    (
        "alert: CertificateRequired",
        "the server requires a client certificate",
    ),
    (
        "alert: UnrecognisedName",
        "the server has no certificate for this host name",
    ),
    ("received fatal alert", NO_COMMON_TLS),
    ("peer is incompatible", NO_COMMON_TLS),
    ("peer misbehaved", "the server broke the rules of TLS"),
    ("received unexpected", "the server broke the rules of TLS"),
    (
        "tls handshake eof",
        "the server hung up during the TLS handshake",
    ),
    (
        "close_notify",
        "the connection closed before the reply was complete",
    ),
    (
        "deadline has elapsed",
        "the server did not take the connection in time",
    ),
];

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(pub String);

/// Why a request got no reply's head.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// None of the request was sent.
    #[error("cannot connect: {0}")]
    Connect(Unreachable),
    #[error("{}", describe_error(.0))]
    Exchange(hyper::Error),
}

impl SendError {
    /// Whether the call failed as one does on a connection that died while it was idle.
    pub(super) fn is_hang_up(&self) -> bool {
        matches!(self, Self::Exchange(error) if !error.is_parse() && !error.is_user())
    }
}

impl From<SendError> for Unreachable {
    fn from(error: SendError) -> Self {
        Self(error.to_string())
    }
}

/// An error of TCP, TLS or HTTP with its causes, and none of a library's debug text.
pub fn describe_error(error: &(dyn Error + 'static)) -> String {
    let text = with_causes(error);
    if let Some((_, names)) = text.split_once("is only valid for ") {
        let names = names.replace("DnsName(", "").replace("IpAddress(", "");
        let names = names.replace(['"', ')'], "");
        return format!("{BAD_CERTIFICATE}: it is only for {names}");
    }
    let other = || look_up(OTHER_FAULTS, &text).map(Into::into);
    describe_certificate_error(&text)
        .or_else(other)
        .unwrap_or(text)
}

/// What is wrong with a server's certificate, from an error in either of its forms.
pub fn describe_certificate_error(error: &str) -> Option<String> {
    let fault = look_up(CERTIFICATE_FAULTS, error).unwrap_or("it is malformed, or not fit for TLS");
    is_certificate_error(error).then(|| format!("{BAD_CERTIFICATE}: {fault}"))
}

fn look_up(faults: &[(&str, &'static str)], error: &str) -> Option<&'static str> {
    let found = faults.iter().find(|(sign, _)| error.contains(sign));
    found.map(|(_, words)| *words)
}

/// Whether an error's text is a refusal of a server's certificate.
pub fn is_certificate_error(error: &str) -> bool {
    error.contains(BAD_CERTIFICATE) || error.contains("InvalidCertificate")
}
