//! Reads an issuer's public keys from a JSON Web Key Set (JWKS), and checks signatures with them.
//!
//! jsonwebtoken's own JWK reader rejects encodings that real issuers use, and silently accepts RSA
//! keys that are too small to verify anything.

use std::{
    ops::RangeInclusive,
    sync::atomic::{AtomicBool, Ordering},
};

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::Uri;
use jsonwebtoken::{Algorithm, Algorithm::*, DecodingKey};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    json,
    jwt::{RSA_ALGORITHMS, Signature, asymmetric_algorithm, from_base64},
};

/// The crypto library supports only RSA keys of these sizes.
const RSA_BITS: RangeInclusive<usize> = 2048..=8192;
const MAX_PROBLEMS_LISTED: usize = 8;

/// An issuer's keys. A key that cannot verify signatures is left out, and does not affect the rest.
pub struct KeySet {
    pub url: Uri,
    /// Describes each signing key that was left out.
    pub problems: Vec<String>,
    pub(super) keys: Vec<PublicKey>,
}

impl KeySet {
    /// Returns `None` unless `jwks` is an array.
    pub(super) fn parse(url: Uri, jwks: &RawValue) -> Option<Self> {
        let mut keys = Vec::new();
        let mut problems = Vec::new();
        json::for_items(jwks, |jwk| match PublicKey::from_jwk(jwk) {
            Ok(key) => keys.push(key),
            Err(UnusableKey::OtherPurpose) => {}
            Err(_) if problems.len() == MAX_PROBLEMS_LISTED => {}
            Err(problem) => problems.push(format!("{} {problem}", describe_key(jwk))),
        })?;
        Some(Self {
            url,
            problems,
            keys,
        })
    }

    pub fn usable_keys(&self) -> usize {
        self.keys.len()
    }

    /// If the set has no usable key, returns a message that says why.
    pub fn error(&self) -> Option<String> {
        if !self.keys.is_empty() {
            return None;
        }
        let problems: String = self.problems.iter().map(|it| format!("; {it}")).collect();
        Some(format!(
            "the issuer publishes no key that can verify a signature{problems}"
        ))
    }
}

fn describe_key(jwk: &RawValue) -> String {
    #[derive(Deserialize)]
    struct KeyId {
        kid: String,
    }
    match json::read(jwk) {
        Some(KeyId { kid }) => format!("the key {kid:?}"),
        None => "a key with no id".into(),
    }
}

/// Why a key cannot verify a signature.
#[derive(Debug, thiserror::Error)]
enum UnusableKey {
    #[error("is not for signatures")]
    OtherPurpose,
    #[error("is an RSA key of {0} bits, but only 2048 to 8192 bits are supported")]
    Size(usize),
    #[error("is of a type or algorithm that is not supported")]
    Unsupported,
    #[error("is not a well-formed public key")]
    Malformed,
}

/// The JWK members that identify a key. Others, such as `x5c`, may change while the key stays the
/// same.
#[derive(Deserialize, PartialEq)]
struct JwkFields {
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

pub(super) struct PublicKey {
    fields: JwkFields,
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
    withdrawn: AtomicBool,
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.fields == other.fields
    }
}

impl PublicKey {
    fn from_jwk(jwk: &RawValue) -> Result<Self, UnusableKey> {
        let fields: JwkFields = json::read(jwk).ok_or(UnusableKey::Malformed)?;
        if !fields.is_for_signatures() {
            return Err(UnusableKey::OtherPurpose);
        }
        let (family, key) = fields.decode()?;
        let algorithms = match fields.alg.as_deref().filter(|name| !name.is_empty()) {
            Some(name) => {
                let named = asymmetric_algorithm(name).filter(|named| family.contains(named));
                vec![named.ok_or(UnusableKey::Unsupported)?]
            }
            None => family.to_vec(),
        };
        Ok(Self {
            fields,
            algorithms,
            key,
            withdrawn: AtomicBool::new(false),
        })
    }

    pub fn id(&self) -> Option<&str> {
        self.fields.kid.as_deref()
    }

    pub fn verifies(&self, signature: &Signature) -> bool {
        let message = signature.message.as_bytes();
        let algorithm = signature.algorithm;
        self.algorithms.contains(&algorithm)
            && jsonwebtoken::crypto::verify(signature.base64, message, &self.key, algorithm)
                .unwrap_or(false)
    }

    /// Marks the key as withdrawn by its issuer. Cached tokens that it verified are then checked
    /// again.
    pub fn withdraw(&self) {
        self.withdrawn.store(true, Ordering::Release);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Ordering::Acquire)
    }
}

impl JwkFields {
    fn is_for_signatures(&self) -> bool {
        let operations = self.key_ops.as_ref();
        self.purpose
            .as_deref()
            .is_none_or(|purpose| purpose == "sig")
            && operations.is_none_or(|operations| operations.iter().any(|name| name == "verify"))
    }

    /// Returns the algorithms that suit the key's type, and the key.
    fn decode(&self) -> Result<(&'static [Algorithm], DecodingKey), UnusableKey> {
        let (family, key): (&[_], _) = match (self.kty.as_str(), self.crv.as_deref()) {
            ("RSA", _) => (RSA_ALGORITHMS, Some(self.rsa()?)),
            ("EC", Some("P-256")) => (
                &[ES256],
                self.ecdsa(32, &signature::ECDSA_P256_SHA256_FIXED),
            ),
            ("EC", Some("P-384")) => (
                &[ES384],
                self.ecdsa(48, &signature::ECDSA_P384_SHA384_FIXED),
            ),
            ("OKP", Some("Ed25519")) => (&[EdDSA], self.ed25519()),
            _ => return Err(UnusableKey::Unsupported),
        };
        Ok((family, key.ok_or(UnusableKey::Malformed)?))
    }

    fn rsa(&self) -> Result<DecodingKey, UnusableKey> {
        let (n, e) = integer(&self.n)
            .zip(integer(&self.e))
            .ok_or(UnusableKey::Malformed)?;
        let bits = n.len() * 8 - n.first().ok_or(UnusableKey::Malformed)?.leading_zeros() as usize;
        if !RSA_BITS.contains(&bits) {
            return Err(UnusableKey::Size(bits));
        }
        RsaPublicKeyComponents { n: &n, e: &e }
            .to_parsed_public_key(&signature::RSA_PKCS1_2048_8192_SHA256)
            .map_err(|_| UnusableKey::Malformed)?;
        Ok(DecodingKey::from_rsa_raw_components(&n, &e))
    }

    fn ecdsa(
        &self,
        width: usize,
        curve: &'static signature::EcdsaVerificationAlgorithm,
    ) -> Option<DecodingKey> {
        const UNCOMPRESSED: &[u8] = &[4];
        let (x, y) = (coordinate(&self.x, width)?, coordinate(&self.y, width)?);
        ParsedPublicKey::new(curve, [UNCOMPRESSED, &x, &y].concat()).ok()?;
        let [x, y] = [x, y].map(|bytes| BASE64_URL_SAFE_NO_PAD.encode(bytes));
        DecodingKey::from_ec_components(&x, &y).ok()
    }

    fn ed25519(&self) -> Option<DecodingKey> {
        let x = BASE64_URL_SAFE_NO_PAD.encode(coordinate(&self.x, 32)?);
        DecodingKey::from_ed_components(&x).ok()
    }
}

/// Decodes a big-endian integer without its leading zeros, because some issuers add a sign byte.
fn integer(field: &Option<String>) -> Option<Vec<u8>> {
    let bytes = from_base64(field.as_ref()?)?;
    Some(bytes.into_iter().skip_while(|&byte| byte == 0).collect())
}

/// Decodes a curve coordinate and pads it to `width`, because some issuers drop leading zeros.
fn coordinate(field: &Option<String>, width: usize) -> Option<Vec<u8>> {
    let digits = integer(field)?;
    let zeros = vec![0; width.checked_sub(digits.len())?];
    Some([zeros, digits].concat())
}
