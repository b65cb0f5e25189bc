//! Conditional requests: `ETag`, `If-Match` and `If-None-Match`.
//!
//! An ETag is a hash of the record's attributes, so every pod computes the same one.

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method,
    header::{CONTENT_ENCODING, ETAG, IF_MATCH, IF_NONE_MATCH},
    request,
};

use super::{error::ApiError, reply::Reply};
use crate::record::{Attributes, Record};

const ETAG_HASH_BYTES: usize = 18;

fn etag(attributes: &Attributes) -> String {
    let hash = digest(&SHA256, attributes.as_json().as_bytes());
    let encoded = BASE64_URL_SAFE_NO_PAD.encode(&hash.as_ref()[..ETAG_HASH_BYTES]);
    format!("\"{encoded}\"")
}

/// Adds the ETag, and keeps gateways from compressing the reply: Envoy would then remove the tag,
/// and nginx would weaken it. Both skip a reply that names its encoding, whereas nginx ignores
/// `Cache-Control: no-transform`.
pub(super) fn with_etag(mut reply: Reply, attributes: &Attributes) -> Reply {
    let value = HeaderValue::try_from(etag(attributes));
    let headers = reply.headers_mut();
    headers.extend(value.map(|value| (ETAG, value)));
    headers.insert(CONTENT_ENCODING, HeaderValue::from_static("identity"));
    reply
}

pub(super) struct Conditions {
    if_match: Option<Vec<String>>,
    /// This is set by `If-None-Match: *`, the only form of that header that is supported.
    must_not_exist: bool,
}

impl Conditions {
    pub const NONE: Self = Self {
        if_match: None,
        must_not_exist: false,
    };

    pub fn are_in(headers: &HeaderMap) -> bool {
        headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH)
    }

    pub fn parse(head: &request::Parts) -> Result<Self, ApiError> {
        let if_none_match = header_list(&head.headers, IF_NONE_MATCH);
        if let Some(items) = &if_none_match
            && (items != &["*"] || head.method != Method::PUT)
        {
            return Err(ApiError::UnsupportedCondition);
        }
        Ok(Self {
            if_match: header_list(&head.headers, IF_MATCH),
            must_not_exist: if_none_match.is_some(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && !self.must_not_exist
    }

    /// Checks the conditions against the record that is in the store.
    pub fn check(&self, record: Option<&Record>) -> Result<(), ApiError> {
        let reason = match (&self.if_match, record) {
            (_, Some(_)) if self.must_not_exist => "this user has a record",
            (None, _) => return Ok(()),
            (Some(_), None) => "this user has no record",
            (Some(tags), Some(record))
                if tags == &["*"] || tags.contains(&etag(&record.attributes)) =>
            {
                return Ok(());
            }
            (Some(tags), _) if tags.iter().all(|tag| tag.starts_with('"')) => {
                "the record has changed"
            }
            (Some(_), _) => {
                "If-Match needs the ETag exactly as it was sent, with its quotes and without W/"
            }
        };
        Err(ApiError::PreconditionFailed(reason))
    }
}

/// Returns the comma-separated items of every header with this name, or `None` if there is none.
fn header_list(headers: &HeaderMap, name: HeaderName) -> Option<Vec<String>> {
    let items = headers
        .get_all(&name)
        .iter()
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(|item| String::from_utf8_lossy(item).trim().to_owned());
    headers.contains_key(&name).then(|| items.collect())
}
