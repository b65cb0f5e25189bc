//! Refuses, without a call, the tokens that Entitlements must not be asked to verify.
//!
//! Entitlements is trusted with a JWT only once it has rejected a broken signature, and with an
//! opaque token always. So a JWT must not be able to pass for an opaque token. Its parser, Nimbus,
//! reads many spellings that ours does not.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{
    error::BadToken,
    json,
    jwt::{Jwt, unix_now},
    token::{Token, is_token_byte},
};

/// Refuses a JWT that has expired or has no signature. Any other token passes.
pub(super) fn check_jwt(token: &Token) -> Result<(), BadToken> {
    let Ok(jwt) = Jwt::parse(token) else {
        return Ok(());
    };
    jwt.check_signed()?;
    match jwt.claims.expiry() {
        Some(expiry) if unix_now() >= expiry => Err(BadToken::Expired),
        _ => Ok(()),
    }
}

/// Refuses a token that is not a JWT to us, but may be one to a lenient parser.
pub(super) fn check_spelling(token: &Token) -> Result<(), BadToken> {
    if may_be_jwt(token.bytes) && Jwt::parse(token).is_err() {
        return Err(BadToken::Malformed);
    }
    Ok(())
}

fn may_be_jwt(token: &[u8]) -> bool {
    let parts: Vec<_> = token.splitn(4, |&byte| byte == b'.').collect();
    let is_object = |part| json::for_members(&decode_leniently(part), |_, _| {}).is_some();
    match parts[..] {
        [_, claims, ..] if is_object(claims) => true,
        [header, claims, _] => {
            is_ambiguous(header) || is_ambiguous(claims) || may_be_header(header)
        }
        _ => false,
    }
}

/// Decoders differ on inner padding and on bytes that RFC 6750 forbids. Entitlements also removes
/// `Bearer ` from anywhere in a token.
fn is_ambiguous(part: &[u8]) -> bool {
    let mut unpadded = part.iter().rev().skip_while(|&&byte| byte == b'=');
    unpadded.any(|&byte| byte == b'=' || !is_token_byte(byte))
}

/// Whether lenient JSON could hold an `alg` here. It may start with a comment or with `)]}'`, leave
/// out quotes, and escape any letter. The random bytes of an opaque token almost never match.
fn may_be_header(part: &[u8]) -> bool {
    let mut text = decode_leniently(part);
    text.retain(u8::is_ascii_graphic);
    matches!(text.first(), Some(b'{' | b'/' | b'#' | b')'))
        && text.contains(&b'}')
        && (text.contains(&b'\\') || text.windows(3).any(|name| name == b"alg"))
}

/// Decodes both base64 alphabets, skips every other byte, and drops any bits that are left over.
fn decode_leniently(part: &[u8]) -> Vec<u8> {
    let digits = part.iter().filter_map(|&byte| match byte {
        b'+' | b'-' => Some(b'-'),
        b'/' | b'_' => Some(b'_'),
        _ => byte.is_ascii_alphanumeric().then_some(byte),
    });
    let mut digits: Vec<_> = digits.collect();
    let length = digits.len() * 3 / 4;
    digits.resize(digits.len().next_multiple_of(4), b'A');
    let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(digits).unwrap_or_default();
    bytes.truncate(length);
    bytes
}
