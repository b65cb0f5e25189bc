//! `ETag`, `If-Match` and `If-None-Match`. A tag is a hash of the attributes, so every pod gives the same.

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::{
    HeaderMap, HeaderValue, Method,
    header::{ETAG, IF_MATCH, IF_NONE_MATCH},
    request,
};

use super::{failure::Failure, reply::Reply};
use crate::record::{Attributes, Record};

fn tag_of(attributes: &Attributes) -> String {
    let hash = digest(&SHA256, attributes.as_json().as_bytes());
    format!(
        "\"{}\"",
        BASE64_URL_SAFE_NO_PAD.encode(&hash.as_ref()[..18])
    )
}

pub(super) fn tagged(mut reply: Reply, attributes: &Attributes) -> Reply {
    let tag = HeaderValue::try_from(tag_of(attributes));
    reply.headers_mut().extend(tag.map(|tag| (ETAG, tag)));
    reply
}

#[derive(Default)]
pub(super) struct Conditions {
    one_of: Option<Vec<String>>,
    is_for_no_record: bool,
}

impl Conditions {
    pub fn are_in(headers: &HeaderMap) -> bool {
        headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH)
    }

    pub fn of(head: &request::Parts) -> Result<Self, Failure> {
        let (method, headers) = (&head.method, &head.headers);
        let items = |name| {
            let values = headers
                .get_all(&name)
                .iter()
                .map(|value| String::from_utf8_lossy(value.as_bytes()));
            let list = values.collect::<Vec<_>>().join(",");
            let items = list.split(',').map(|item| item.trim().to_owned());
            headers
                .contains_key(name)
                .then(|| items.collect::<Vec<_>>())
        };
        let is_for_no_record = match items(IF_NONE_MATCH) {
            Some(items) if items != ["*"] || method != Method::PUT => {
                return Err(Failure::UnknownCondition);
            }
            items => items.is_some(),
        };
        Ok(Self {
            one_of: items(IF_MATCH),
            is_for_no_record,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.one_of.is_none() && !self.is_for_no_record
    }

    pub fn judge(&self, record: Option<&Record>) -> Result<(), Failure> {
        let why = match (&self.one_of, record) {
            (_, Some(_)) if self.is_for_no_record => "this user has a record",
            (None, _) => return Ok(()),
            (Some(_), None) => "this user has no record",
            (Some(tags), Some(record))
                if tags == &["*"] || tags.contains(&tag_of(&record.attributes)) =>
            {
                return Ok(());
            }
            (Some(tags), _) if tags.iter().all(|tag| tag.starts_with('"')) => {
                "the record has changed"
            }
            (Some(_), _) => {
                "If-Match takes an ETag as the sidecar gave it, with its quotes and with no W/"
            }
        };
        Err(Failure::ConditionMissed(why))
    }
}
