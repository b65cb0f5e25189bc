//! Parses a JWT, and checks its claims. Nothing here checks the signature, so a parsed token must
//! not be trusted until `verifier` has accepted it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{SystemTime, UNIX_EPOCH},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, Algorithm::*};
use serde_json::value::RawValue;

use super::{error::BadToken, json, token::Token};
use crate::{
    config::{Audiences, Oidc},
    record::UserId,
};

/// `nbf` and `iat` may be this far in the future, in case the issuer's clock is ahead of ours.
/// `exp` gets no leeway.
const LEEWAY_SECONDS: f64 = 60.0;

pub(super) const RSA_ALGORITHMS: &[Algorithm] = &[RS256, RS384, RS512, PS256, PS384, PS512];

pub struct Jwt<'a> {
    pub claims: Claims,
    header: JwtHeader,
    signed_part: &'a str,
    signature: &'a str,
}

#[derive(Default)]
struct JwtHeader {
    algorithm: Option<String>,
    key_id: Option<String>,
    /// The `crit` header lists extensions that a verifier must support, and we support none.
    has_extensions: bool,
}

/// The parts of a token that are needed to check its signature.
pub(super) struct Signature<'a> {
    pub algorithm: Algorithm,
    pub key_id: Option<String>,
    pub message: &'a str,
    pub base64: &'a str,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a Token) -> Result<Self, BadToken> {
        let parse = || {
            let (signed_part, signature) = token.as_text().ok()?.rsplit_once('.')?;
            let (header, claims) = signed_part.split_once('.')?;
            Some(Self {
                header: JwtHeader::parse(&from_base64(header)?)?,
                claims: Claims::parse(&from_base64(claims)?)?,
                signed_part,
                signature: signature.trim_end_matches('='),
            })
        };
        parse().ok_or(BadToken::Malformed)
    }

    /// Returns the `alg` header, which is empty if there is none.
    pub(super) fn algorithm(&self) -> &str {
        self.header.algorithm.as_deref().unwrap_or_default()
    }

    /// Checks that the token has a signature, in any algorithm, and that it is all base64.
    pub(super) fn check_signed(&self) -> Result<(), BadToken> {
        let algorithm = self.algorithm().trim().to_ascii_lowercase();
        if matches!(&*algorithm, "" | "none") || self.signature.len() < 2 {
            return Err(BadToken::Unsigned);
        }
        let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"-_+/".contains(&byte);
        if !self.signature.bytes().all(is_digit) {
            return Err(BadToken::Malformed);
        }
        Ok(())
    }

    /// Returns the position in the token of a digit whose change makes the signature wrong, but
    /// leaves it readable. The last digit has spare bits, and a verifier may ignore a long tail.
    pub(super) fn position_in_signature(&self) -> usize {
        let offset = (self.signature.len().saturating_sub(1) / 2).min(20);
        self.signed_part.len() + ".".len() + offset
    }

    pub(super) fn signature(&self) -> Result<Signature<'a>, BadToken> {
        if self.header.has_extensions {
            return Err(BadToken::Malformed);
        }
        let name = self.header.algorithm.as_deref();
        Ok(Signature {
            algorithm: name
                .and_then(asymmetric_algorithm)
                .ok_or(BadToken::Algorithm)?,
            key_id: self.header.key_id.clone().filter(|id| !id.is_empty()),
            message: self.signed_part,
            base64: self.signature,
        })
    }
}

impl JwtHeader {
    fn parse(text: &[u8]) -> Option<Self> {
        let mut header = Self::default();
        json::for_members(text, |name, value| match name.as_str() {
            "alg" => header.algorithm = json::read(value),
            "kid" => header.key_id = json::read(value),
            "crit" => header.has_extensions = true,
            _ => {}
        })?;
        Some(header)
    }
}

/// Parses an `alg` value. Returns `None` for `none`, HMAC and other unsupported algorithms.
pub(super) fn asymmetric_algorithm(name: &str) -> Option<Algorithm> {
    // "Ed25519" is the name that RFC 9864 gives to EdDSA on that curve.
    let algorithm = if name == "Ed25519" {
        EdDSA
    } else {
        name.parse().ok()?
    };
    (RSA_ALGORITHMS.contains(&algorithm) || matches!(algorithm, ES256 | ES384 | EdDSA))
        .then_some(algorithm)
}

/// Decodes base64url. It also accepts padding and the standard alphabet, which some issuers use.
pub(super) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let text = text.trim_end_matches('=');
    let decoded = BASE64_URL_SAFE_NO_PAD.decode(text);
    decoded
        .or_else(|_| base64::prelude::BASE64_STANDARD_NO_PAD.decode(text))
        .ok()
}

pub(super) fn unix_now() -> f64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs_f64()
}

/// The claims that the sidecar uses. Times are in seconds since the Unix epoch.
#[derive(Default)]
pub struct Claims {
    /// The claims whose values are strings. Blank ones are left out, so that users with a blank
    /// claim cannot end up with the same user id.
    strings: BTreeMap<String, String>,
    audiences: Option<Vec<String>>,
    expiry: Option<f64>,
    not_before: StartTime,
    issued_at: StartTime,
    /// The names of the claims that the issuer marks as not verified, such as `email`.
    unverified: BTreeSet<String>,
}

/// The value of `nbf` or `iat`.
#[derive(Clone, Copy, Default)]
enum StartTime {
    #[default]
    Absent,
    At(f64),
    Malformed,
}

impl Claims {
    fn parse(text: &[u8]) -> Option<Self> {
        let mut claims = Self::default();
        json::for_members(text, |name, value| claims.add(name, value))?;
        Some(claims)
    }

    fn add(&mut self, name: String, value: &RawValue) {
        match name.as_str() {
            "aud" => self.audiences = Some(strings_in(value)),
            "exp" => self.expiry = json::read(value),
            "nbf" => self.not_before = StartTime::parse(value),
            "iat" => self.issued_at = StartTime::parse(value),
            _ => {}
        }
        if let Some(claim) = claim_verified_by(&name)
            && !means_verified(value)
        {
            self.unverified.insert(claim.into());
        }
        // If a claim appears twice, RFC 7519 says that the last one counts.
        match string(value).filter(|text| !text.trim().is_empty()) {
            Some(text) => self.strings.insert(name, text),
            None => self.strings.remove(&name),
        };
    }

    pub fn string(&self, name: &str) -> Option<&str> {
        self.strings.get(name).map(String::as_str)
    }

    pub fn strings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.strings.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn issuer(&self) -> Option<&str> {
        self.string("iss")
    }

    /// Cognito's access tokens have no `aud`, and name their client in `client_id`.
    pub fn audiences(&self) -> Vec<&str> {
        match &self.audiences {
            Some(audiences) => audiences.iter().map(String::as_str).collect(),
            None => self.string("client_id").into_iter().collect(),
        }
    }

    pub(super) fn expiry(&self) -> Option<f64> {
        self.expiry
    }

    /// Checks that the token is valid at `now`, and returns its expiry.
    pub(super) fn check_times(&self, now: f64) -> Result<f64, BadToken> {
        let expiry = self.expiry.ok_or(BadToken::NoExpiry)?;
        if now >= expiry {
            return Err(BadToken::Expired);
        }
        for start in [self.not_before, self.issued_at] {
            match start {
                StartTime::Malformed => return Err(BadToken::Malformed),
                StartTime::At(time) if time > now + LEEWAY_SECONDS => {
                    return Err(BadToken::NotYetValid);
                }
                StartTime::At(_) | StartTime::Absent => {}
            }
        }
        Ok(expiry)
    }

    pub(super) fn check_audience(&self, accepted: &Audiences) -> Result<(), BadToken> {
        let Audiences::OneOf(accepted) = accepted else {
            return Ok(());
        };
        let is_accepted = |audience: &&str| accepted.iter().any(|name| name == audience);
        if !self.audiences().iter().any(is_accepted) {
            return Err(BadToken::Audience);
        }
        Ok(())
    }

    /// Returns the name and value of the first of `SIDECAR_USER_ID_CLAIMS` that the token has.
    pub fn id_claim<'a>(&'a self, oidc: &'a Oidc) -> Option<(&'a str, &'a str)> {
        let mut names = oidc.user_id_claims.iter();
        names.find_map(|name| Some((name.as_str(), self.string(name)?)))
    }

    pub fn is_unverified(&self, claim: &str) -> bool {
        self.unverified.contains(claim)
    }

    pub(super) fn user(&self, oidc: &Oidc) -> Result<UserId, BadToken> {
        let (claim, id) = self.id_claim(oidc).ok_or(BadToken::NoUserId)?;
        if self.is_unverified(claim) && !oidc.trust_unverified_email {
            return Err(BadToken::UnverifiedId);
        }
        UserId::new(id).map_err(BadToken::UserId)
    }
}

impl StartTime {
    fn parse(value: &RawValue) -> Self {
        match json::read(value) {
            Some(Some(time)) => Self::At(time),
            Some(None) => Self::Absent,
            None => Self::Malformed,
        }
    }
}

/// Checks the first byte before parsing, because a token may hold thousands of values of other
/// types, and each failed parse allocates an error.
fn string(value: &RawValue) -> Option<String> {
    value.get().starts_with('"').then(|| json::read(value))?
}

fn strings_in(value: &RawValue) -> Vec<String> {
    let mut strings = Vec::new();
    json::for_one_or_many(value, |item| strings.extend(string(item)));
    strings
}

/// For a flag such as `email_verified`, returns the name of the claim that it describes.
fn claim_verified_by(flag: &str) -> Option<&str> {
    match flag {
        // These are Entra's "email domain owner verified" flag, and Google's older flag.
        "xms_edov" | "verified_email" => Some("email"),
        _ => flag.strip_suffix("_verified"),
    }
}

/// Whether a flag such as `email_verified` is true or null. Cognito and Apple send it as a string,
/// and a mapped attribute may come as an array.
fn means_verified(flag: &RawValue) -> bool {
    let mut is_verified = true;
    json::for_one_or_many(flag, |item| {
        let word = item.get().trim_matches('"');
        is_verified &= item.get() == "null" || word == "1" || word.eq_ignore_ascii_case("true");
    });
    is_verified
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn check_at_1000(claims: Value) -> Result<f64, BadToken> {
        let claims = Claims::parse(claims.to_string().as_bytes()).unwrap();
        claims.check_times(1000.0)
    }

    #[test]
    fn nbf_and_iat_get_60_seconds_of_leeway_and_exp_gets_none() {
        for start in ["nbf", "iat"] {
            assert_eq!(check_at_1000(json!({start: 1060, "exp": 1001})), Ok(1001.0));
            assert_eq!(
                check_at_1000(json!({start: 1061, "exp": 2000})),
                Err(BadToken::NotYetValid)
            );
            assert_eq!(
                check_at_1000(json!({start: "now", "exp": 2000})),
                Err(BadToken::Malformed)
            );
        }
        assert_eq!(check_at_1000(json!({"exp": 1000})), Err(BadToken::Expired));
    }

    #[test]
    fn claims_may_have_escapes_and_duplicates_but_must_be_one_object() {
        let text = br#" { "sub": "a", "s\u0075b" : "b\/c", "aud": [ 1, "x" , ["y"] ],
            "email": "e", "email": 7, "email_verified" : false } "#;
        let claims = Claims::parse(text).unwrap();
        assert_eq!(claims.strings().collect::<Vec<_>>(), [("sub", "b/c")]);
        assert_eq!(claims.audiences(), ["x"]);
        assert!(claims.is_unverified("email"));
        for text in ["", "[]", "null", "{}{}", r#"{"a": [}"#] {
            assert!(Claims::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
