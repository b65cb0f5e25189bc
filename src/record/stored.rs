//! The versioned format in which the stores hold a record's attributes.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::attributes::Attributes;

pub const VERSION: u64 = 1;

/// Why a stored record cannot be read. It omits the parser's message, which may quote attributes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not in stored format {VERSION}")]
    Malformed,
    #[error("it is in stored format {0}, which is newer than this sidecar")]
    Newer(u64),
    #[error("it has no expiry")]
    NoExpiry,
}

/// Returns the version and the attributes as one JSON text, which is how Redis holds them.
pub fn to_envelope(attributes: &Attributes) -> String {
    format!(
        r#"{{"v":{VERSION},"user_detail":{}}}"#,
        attributes.as_json()
    )
}

pub fn from_envelope(stored: &[u8]) -> Result<Attributes, Unreadable> {
    #[derive(Deserialize)]
    struct Envelope<'a> {
        v: u64,
        #[serde(borrow)]
        user_detail: Option<&'a RawValue>,
    }
    // Serde would also read a struct from an array.
    if !stored.trim_ascii_start().starts_with(b"{") {
        return Err(Unreadable::Malformed);
    }
    let envelope: Envelope = serde_json::from_slice(stored).map_err(|_| Unreadable::Malformed)?;
    attributes(envelope.v, envelope.user_detail)
}

/// Reads a version and attributes that are separate fields, which is how DynamoDB holds them.
pub fn from_fields(version: u64, user_detail: Option<&str>) -> Result<Attributes, Unreadable> {
    let user_detail = user_detail.and_then(|text| serde_json::from_str(text).ok());
    attributes(version, user_detail)
}

fn attributes(version: u64, user_detail: Option<&RawValue>) -> Result<Attributes, Unreadable> {
    match user_detail.map(RawValue::get) {
        _ if version > VERSION => Err(Unreadable::Newer(version)),
        Some(text) if version == VERSION && text.starts_with('{') => Ok(Attributes(text.into())),
        _ => Err(Unreadable::Malformed),
    }
}
