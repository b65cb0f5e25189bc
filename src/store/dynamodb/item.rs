//! Converts between user records and DynamoDB items (stored format 1 in `docs/stores.md`).

use std::{
    collections::HashMap,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use aws_sdk_dynamodb::types::AttributeValue::{self, N, S};

use crate::{
    record::{
        Attributes, Expiry, Key, Record,
        stored::{self, Unreadable},
    },
    store::{backend::ttl_from_millis, safeguard::Safeguard},
};

pub const HASH_KEY: &str = "id";
/// The expiry in seconds, which DynamoDB's TTL feature uses to remove old items.
pub const TTL_ATTRIBUTE: &str = "expires_at";
/// The exact expiry, in milliseconds.
const EXPIRY_ATTRIBUTE: &str = "expires_at_ms";
const DETAIL_ATTRIBUTE: &str = "user_detail";

pub(super) type DynamoItem = HashMap<String, AttributeValue>;

fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

pub(super) fn key(key: &Key) -> DynamoItem {
    DynamoItem::from([(HASH_KEY.into(), S(key.as_str().into()))])
}

pub(super) fn has_key(item: &DynamoItem, key: &Key) -> bool {
    matches!(item.get(HASH_KEY), Some(S(id)) if id == key.as_str())
}

pub(super) fn encode(id: &Key, attributes: &Attributes, expiry: Expiry) -> DynamoItem {
    let mut item = key(id);
    item.insert("v".into(), N(stored::VERSION.to_string()));
    item.insert(DETAIL_ATTRIBUTE.into(), S(attributes.as_json().into()));
    if expiry == Expiry::Never {
        return item;
    }
    let expires_at_ms = unix_millis(expiry.time());
    item.insert(EXPIRY_ATTRIBUTE.into(), N(expires_at_ms.to_string()));
    item.insert(
        TTL_ATTRIBUTE.into(),
        N(expires_at_ms.div_ceil(1000).to_string()),
    );
    item
}

/// A record, with its expiry on the wall clock as well.
pub(super) struct UnexpiredItem {
    pub record: Record,
    pub expiry: SystemTime,
}

/// Returns `None` for an expired item, which DynamoDB may keep for days.
pub(super) fn decode(
    item: &DynamoItem,
    is_record: bool,
) -> Result<Option<UnexpiredItem>, Unreadable> {
    let number = |name| item.get(name)?.as_n().ok()?.parse::<f64>().ok();
    let version = number("v")
        .filter(|v| v.fract() == 0.0)
        .ok_or(Unreadable::Malformed)? as u64;
    let text = item
        .get(DETAIL_ATTRIBUTE)
        .and_then(|value| value.as_s().ok());
    let attributes = stored::from_fields(version, text.map(String::as_str));
    if let Err(newer @ Unreadable::Newer(_)) = attributes {
        return Err(newer);
    }
    let mut expires_at_ms = match number(EXPIRY_ATTRIBUTE) {
        None if is_record => return Err(Unreadable::NoExpiry),
        millis => millis.unwrap_or(f64::INFINITY),
    };
    // The earlier expiry counts, because someone who edits the item by hand may change only one.
    if let Some(seconds) = number(TTL_ATTRIBUTE) {
        expires_at_ms = expires_at_ms.min(seconds * 1000.0);
    }
    // The clock is rounded up, so that the expiry is never late.
    let now = Instant::now();
    let now_ms = unix_millis(SystemTime::now()) + 1;
    let ttl = ttl_from_millis((expires_at_ms as u64).saturating_sub(now_ms));
    if ttl.is_zero() {
        return Ok(None);
    }
    Ok(Some(UnexpiredItem {
        record: Record {
            attributes: attributes?,
            expires: now + ttl,
        },
        expiry: UNIX_EPOCH + Duration::from_millis(now_ms) + ttl,
    }))
}

/// The condition expression of a write. The default is no condition.
#[derive(Clone, Default)]
pub(super) struct ItemCondition {
    pub expression: Option<String>,
    pub values: Option<DynamoItem>,
}

impl ItemCondition {
    /// Requires the item to be as it was read. DynamoDB keeps expired items, so one that
    /// `was_unexpired` must also not have expired since.
    pub fn unchanged(read: Option<&DynamoItem>, was_unexpired: bool) -> Self {
        if !Safeguard::CompareAndSet.is_on() {
            return Self::default();
        }
        let Some(read) = read else {
            return Self {
                expression: Some(format!("attribute_not_exists({HASH_KEY})")),
                values: None,
            };
        };
        let mut terms = Vec::new();
        let mut values = DynamoItem::new();
        for name in ["v", DETAIL_ATTRIBUTE, EXPIRY_ATTRIBUTE, TTL_ATTRIBUTE] {
            if let Some(value) = read.get(name) {
                values.insert(format!(":{name}"), value.clone());
                terms.push(format!("{name} = :{name}"));
            } else {
                terms.push(format!("attribute_not_exists({name})"));
            }
        }
        if was_unexpired && read.contains_key(EXPIRY_ATTRIBUTE) {
            let now = unix_millis(SystemTime::now());
            values.insert(":now".into(), N(now.to_string()));
            terms.push(format!("{EXPIRY_ATTRIBUTE} > :now"));
        }
        Self {
            expression: Some(terms.join(" AND ")),
            values: Some(values),
        }
    }
}
