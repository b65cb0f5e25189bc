//! An issuer's public keys. One that cannot verify a signature is left out, and spoils no other.

use std::sync::atomic::{AtomicBool, Ordering};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, Algorithm::*, DecodingKey};
use serde::Deserialize;
use serde_json::Value;

use super::claims::Jwt;

const RSA: &[Algorithm] = &[RS256, RS384, RS512, PS256, PS384, PS512];

/// What makes two keys the same key. `x5c` and the like may change around it.
#[derive(Deserialize, PartialEq)]
struct Fields {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

pub struct PublicKey {
    fields: Fields,
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
    retired: AtomicBool,
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.fields == other.fields
    }
}

impl PublicKey {
    pub(super) fn from_jwk(jwk: &Value) -> Option<Self> {
        let fields = Fields::deserialize(jwk).ok()?;
        let signs = fields
            .purpose
            .as_deref()
            .is_none_or(|purpose| purpose == "sig")
            && fields
                .key_ops
                .as_ref()
                .is_none_or(|ops| ops.iter().any(|op| op == "verify"));
        let (family, key) = fields.decode().filter(|_| signs)?;
        let algorithms = match fields.alg.as_deref().filter(|name| !name.is_empty()) {
            Some(name) => vec![asymmetric_algorithm(name).filter(|named| family.contains(named))?],
            None => family.to_vec(),
        };
        Some(Self {
            fields,
            algorithms,
            key,
            retired: AtomicBool::new(false),
        })
    }

    pub(super) fn id(&self) -> Option<&str> {
        self.fields.kid.as_deref()
    }

    pub(super) fn signed(&self, jwt: &Jwt, algorithm: Algorithm) -> bool {
        let message = jwt.signed_part.as_bytes();
        self.algorithms.contains(&algorithm)
            && jsonwebtoken::crypto::verify(jwt.signature, message, &self.key, algorithm)
                .unwrap_or(false)
    }

    /// Every token that it verified stops being remembered.
    pub(super) fn retire(&self) {
        self.retired.store(true, Ordering::Release);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Acquire)
    }
}

impl Fields {
    fn decode(&self) -> Option<(&'static [Algorithm], DecodingKey)> {
        // Some issuers add a sign byte to a number, and some drop a coordinate's leading zeros.
        let number = |field: &Option<String>| -> Option<Vec<u8>> {
            Some(
                from_base64(field.as_ref()?)?
                    .into_iter()
                    .skip_while(|&byte| byte == 0)
                    .collect(),
            )
        };
        let coordinate = |field, width: usize| {
            let digits = number(field)?;
            let zeros = vec![0; width.checked_sub(digits.len())?];
            Some(BASE64_URL_SAFE_NO_PAD.encode([zeros, digits].concat()))
        };
        let point = |width| {
            DecodingKey::from_ec_components(
                &coordinate(&self.x, width)?,
                &coordinate(&self.y, width)?,
            )
            .ok()
        };
        Some(match (self.kty.as_str(), self.crv.as_deref()) {
            ("RSA", _) => (
                RSA,
                DecodingKey::from_rsa_raw_components(&number(&self.n)?, &number(&self.e)?),
            ),
            ("EC", Some("P-256")) => (&[ES256], point(32)?),
            ("EC", Some("P-384")) => (&[ES384], point(48)?),
            ("OKP", Some("Ed25519")) => (
                &[EdDSA],
                DecodingKey::from_ed_components(&coordinate(&self.x, 32)?).ok()?,
            ),
            _ => return None,
        })
    }
}

pub(super) fn asymmetric_algorithm(name: &str) -> Option<Algorithm> {
    // RFC 9864's name for EdDSA on this curve.
    let algorithm = if name == "Ed25519" {
        EdDSA
    } else {
        name.parse().ok()?
    };
    (RSA.contains(&algorithm) || matches!(algorithm, ES256 | ES384 | EdDSA)).then_some(algorithm)
}

/// Takes padding and the standard alphabet too, as some issuers write them.
pub(super) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let text = text.trim_end_matches('=');
    let decoded = BASE64_URL_SAFE_NO_PAD.decode(text);
    decoded
        .or_else(|_| base64::prelude::BASE64_STANDARD_NO_PAD.decode(text))
        .ok()
}
