//! Reads that follow the SDK's last one, without the SDK, whose own work is most of a read's cost.
//!
//! The SDK still chooses the endpoint, fetches credentials, and makes every read that goes wrong here.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use aws_sdk_dynamodb::types::AttributeValue;
use http::Request;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;

use super::{
    credentials::Latest,
    item::{HASH_KEY, Item},
    precedent::Precedent,
    transport::Transport,
};
use crate::record::Key;

/// How often the SDK makes a read, and so the longest that a change of credentials goes unseen.
const STINT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Shortcut {
    pub credentials: Latest,
    stint: Mutex<Option<Stint>>,
}

struct Stint {
    ends: Instant,
    /// Given up for the rest of the stint when a read fails, so that few are sent both ways.
    way: Option<Arc<(Precedent, Transport)>>,
}

impl Shortcut {
    /// Told of each `GetItem` of the SDK's that DynamoDB has answered.
    pub fn follow(&self, request: &Request<()>, transport: &Transport) {
        let (mut stint, now) = (self.stint.lock(), Instant::now());
        if stint.as_ref().is_none_or(|stint| stint.ends <= now) {
            let credentials = self.credentials.get();
            let precedent = credentials.and_then(|latest| Precedent::of(request, latest));
            *stint = Some(Stint {
                ends: now + STINT,
                way: precedent.map(|precedent| Arc::new((precedent, transport.clone()))),
            });
        }
    }

    /// A consistent read. `None` leaves it to the SDK.
    pub async fn get_item(&self, table: &str, key: &Key) -> Option<Found> {
        let way = {
            let stint = self.stint.lock();
            let current = stint.as_ref().filter(|stint| Instant::now() < stint.ends)?;
            current.way.clone()?
        };
        let found = read(&way, table, key).await;
        if let (None, Some(stint)) = (&found, &mut *self.stint.lock()) {
            stint.way = None;
        }
        found
    }
}

async fn read(way: &(Precedent, Transport), table: &str, key: &Key) -> Option<Found> {
    let (precedent, transport) = way;
    let (table, key) = (Value::from(table), Value::from(key.as_str()));
    let body = format!(
        r#"{{"TableName":{table},"Key":{{"{HASH_KEY}":{{"S":{key}}}}},"ConsistentRead":true}}"#
    );
    let reply = transport.exchange(precedent.request(body)?).await.ok()?;
    let body = reply.status().is_success().then(|| reply.body())?;
    serde_json::from_slice(body).ok()
}

#[derive(Deserialize)]
pub(super) struct Found {
    #[serde(rename = "Item")]
    item: Option<HashMap<String, Scalar>>,
}

/// The sidecar writes no other kind.
#[derive(Deserialize)]
enum Scalar {
    S(String),
    N(String),
}

impl Found {
    pub fn item(self) -> Option<Item> {
        let attribute = |(name, scalar)| match scalar {
            Scalar::S(text) => (name, AttributeValue::S(text)),
            Scalar::N(digits) => (name, AttributeValue::N(digits)),
        };
        Some(self.item?.into_iter().map(attribute).collect())
    }
}
