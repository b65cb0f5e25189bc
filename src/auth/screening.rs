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

/// Parsers differ on how many parts they allow and on which one they read, so every part counts.
fn may_be_jwt(token: &[u8]) -> bool {
    let parts = || token.split(|&byte| byte == b'.');
    let count = parts().count();
    let is_jwe = count == 5 && parts().next().is_some_and(is_jwe_header);
    parts().skip(is_jwe.into()).any(may_be_object)
        || count > 1 && token.iter().any(u8::is_ascii_whitespace)
        || count == 3 && parts().take(2).any(is_ambiguous)
}

fn is_jwe_header(part: &[u8]) -> bool {
    let mut has_enc = false;
    json::for_members(&decode_leniently(part), |name, _| has_enc |= name == "enc").is_some()
        && has_enc
}

/// Decoders differ on inner padding and on bytes that RFC 6750 forbids. Entitlements also removes
/// `Bearer ` from anywhere in a token.
fn is_ambiguous(part: &[u8]) -> bool {
    let mut unpadded = part.iter().rev().skip_while(|&&byte| byte == b'=');
    unpadded.any(|&byte| byte == b'=' || !is_token_byte(byte))
}

/// Whether a lenient parser could read a header or claims here. About one in a million parts of
/// 256 random bytes matches.
fn may_be_object(part: &[u8]) -> bool {
    let mut text = decode_leniently(part);
    if json::for_members(&text, |_, _| {}).is_some() {
        return true;
    }
    // This drops white space, byte order marks, invalid UTF-8, and the zeros of UTF-16 and UTF-32.
    text.retain(u8::is_ascii_graphic);
    let has_member = |text: &[u8]| matches!(text, [b'"', b':', b'"' | b'[' | b'0'..=b'9']);
    // Lenient JSON may start with a comment or with `)]}'`, leave out quotes, and escape any letter.
    // Such text is too like random bytes, unless it also has the name `alg` or `email`.
    let has_name = |text: &[u8]| match text {
        [b'a', b'l', b'g', next] => b"\"':=/#,;".contains(next),
        [b'\\', b'x', b'6', digit] => b"17cC".contains(digit),
        _ => text == b"mail" || text == b"\\u00",
    };
    // Gson also reads an object from an array of pairs, such as `[["alg","RS256"]]`.
    (text.contains(&b'}') || text.contains(&b']'))
        && (text.starts_with(b"{\"") && text.windows(3).any(has_member)
            || matches!(text[0], b'{' | b'[' | b'/' | b'#' | b')') && text.windows(4).any(has_name))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_tokens_are_opaque() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut part = || {
            let mut bytes = [0; 128];
            random.fill(&mut bytes);
            BASE64_URL_SAFE_NO_PAD.encode(bytes)
        };
        for _ in 0..10_000 {
            let token = [part(), part(), part()].join(".");
            assert!(!may_be_jwt(token.as_bytes()), "{token}");
        }
    }
}
