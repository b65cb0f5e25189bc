//! Exercises each store operation for `check`, on a test record that belongs to no user.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::{
    record::{Attributes, Expiry, Key, Record, Rules, Update},
    store::{Change, Error, Records, Write},
    task::Backoff,
    timeouts,
};

const MAX_ROUND_TRIPS: usize = 4;

pub struct TestRecord {
    records: Records,
    key: Key,
    attributes: Attributes,
    expiry: Expiry,
    timeout: Duration,
}

impl TestRecord {
    pub fn new(records: Records, key: Key, timeout: Duration) -> anyhow::Result<Self> {
        let body = json!({"user_detail": {"check": fastrand::u64(..)}, "ttl": 60});
        let Update { attributes, expiry } = Update::parse(&body.to_string(), &Rules::default())?;
        Ok(Self {
            records,
            key,
            attributes,
            expiry: expiry.expect("the body has a ttl"),
            timeout,
        })
    }

    /// Whether the store returns the record after a write, and nothing after a delete.
    pub async fn round_trip(&self) -> Result<bool, Error> {
        // A mismatch is retried, because another pod's `check` may be using the same key.
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));
        for _ in 1..MAX_ROUND_TRIPS {
            if self.one_round_trip().await? {
                return Ok(true);
            }
            backoff.pause().await;
        }
        self.one_round_trip().await
    }

    async fn one_round_trip(&self) -> Result<bool, Error> {
        self.put().await?;
        let read = self.get().await?;
        let was_deleted = self.delete().await?;
        let is_gone = self.get().await?.is_none();
        Ok(read.is_some_and(|it| it.attributes == self.attributes) && was_deleted && is_gone)
    }

    pub async fn list(&self) -> Result<(), Error> {
        let mut listing = self.records.list(&self.key, self.deadline()).await?;
        listing.next_page(self.deadline()).await.map(drop)
    }

    /// Makes a compare-and-set, as PATCH and `If-Match` do.
    pub async fn change(&self) -> Result<(), Error> {
        self.put().await?;
        let delete = |_: Option<&Record>| Ok::<_, Error>(Change::Delete);
        let changed = self
            .records
            .writes
            .change(&self.key, self.deadline(), delete)
            .await;
        self.delete().await?;
        changed.map(drop)
    }

    pub async fn exists(&self, key: &Key) -> Result<bool, Error> {
        Ok(self.records.get(key, self.deadline()).await?.is_some())
    }

    async fn put(&self) -> Result<(), Error> {
        let write = Write {
            key: self.key.clone(),
            attributes: self.attributes.clone(),
            expiry: self.expiry,
        };
        self.records.writes.put(&[write], self.deadline()).await
    }

    async fn get(&self) -> Result<Option<Record>, Error> {
        self.records.get(&self.key, self.deadline()).await
    }

    async fn delete(&self) -> Result<bool, Error> {
        let keys = std::slice::from_ref(&self.key);
        Ok(self.records.writes.delete(keys, self.deadline()).await? == [true])
    }

    fn deadline(&self) -> Instant {
        Instant::now() + timeouts::store_check(self.timeout)
    }
}
