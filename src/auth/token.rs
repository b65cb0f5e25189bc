//! The credentials that a request carries: its bearer token and its data partition.

use std::time::Instant;

use aws_lc_rs::digest::{SHA256, SHA256_OUTPUT_LEN};
use http::{HeaderMap, HeaderName, HeaderValue, header::AUTHORIZATION};

use super::error::BadToken;
use crate::record::Partition;

pub const PARTITION_HEADER: HeaderName = HeaderName::from_static("data-partition-id");

/// A token's SHA-256. Caches are keyed by it, so that they hold no tokens.
pub(super) type Digest = [u8; SHA256_OUTPUT_LEN];

/// Any server accepts a header of this size. The lowest common limits are 4 and 8 KiB.
const MAX_ORDINARY_BYTES: usize = 4000;

/// What is needed from a request to check its caller's identity and rights.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub token: &'a Token<'a>,
    pub partition: &'a Partition,
    /// This is passed on to the Entitlements service, for its logs.
    pub correlation_id: &'a HeaderValue,
    pub deadline: Instant,
}

/// A bearer token. It has no `Debug`, so it cannot be logged by accident.
pub struct Token<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) digest: Digest,
}

impl<'a> Token<'a> {
    /// Reads the token from the `Authorization` header, of which there must be exactly one.
    pub fn from_headers(headers: &'a HeaderMap) -> Result<Self, BadToken> {
        let mut values = headers.get_all(AUTHORIZATION).iter();
        let (Some(value), None) = (values.next(), values.next()) else {
            return Err(BadToken::Missing);
        };
        match value.as_bytes().split_at_checked("Bearer ".len()) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => Self::new(token),
            _ => Err(BadToken::Missing),
        }
    }

    pub fn new(bytes: &'a [u8]) -> Result<Self, BadToken> {
        let bytes = bytes.trim_ascii();
        if bytes.is_empty() {
            return Err(BadToken::Missing);
        }
        let digest = sha256(bytes);
        Ok(Self { bytes, digest })
    }

    pub fn as_text(&self) -> Result<&str, BadToken> {
        str::from_utf8(self.bytes).map_err(|_| BadToken::Malformed)
    }

    pub(super) fn to_header(&self) -> Result<HeaderValue, BadToken> {
        let header = HeaderValue::try_from([b"Bearer ", self.bytes].concat());
        let mut header = header.map_err(|_| BadToken::Missing)?;
        header.set_sensitive(true);
        Ok(header)
    }
}

pub(super) fn sha256(bytes: &[u8]) -> Digest {
    let mut digest = Digest::default();
    digest.copy_from_slice(aws_lc_rs::digest::digest(&SHA256, bytes).as_ref());
    digest
}

/// Whether the token is short and has only standard characters. Such a token cannot be the reason
/// why a server fails to parse a request.
pub(super) fn is_ordinary(token: &[u8]) -> bool {
    token.len() <= MAX_ORDINARY_BYTES && token.iter().copied().all(is_token_byte)
}

/// Whether RFC 6750 allows the byte in a bearer token.
pub(super) fn is_token_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte)
}
