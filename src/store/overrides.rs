//! Keeps each user's overrides in the store, and applies them to the record that OPA reads.
//!
//! A user's overrides are one value, under a key of their own. They pass through the same cache and
//! compare-and-set as a record does. A marker key says that the partition has ever had any, so that
//! other partitions need no second read for each user.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use futures_util::future::try_join;

use super::{
    backend::{Change, Write},
    error::Error,
    records::{Cached, Listing, Records},
    safeguard::Safeguard,
};
use crate::{
    cache::{self, Cache},
    record::{
        Attributes, Expiry, Key, KeyPrefix, Overrides, Partition, Record, UserId,
        stored::Unreadable,
    },
};

/// The key outlives its last override by this much, so that the store's clock never ends one.
const KEY_EXPIRY_MARGIN: Duration = Duration::from_secs(3600);
const MERGED_CACHE_BYTES: u64 = 6 << 20;

pub struct OverrideStore {
    records: Arc<Records>,
    prefix: KeyPrefix,
    /// This only saves parsing. An entry is used if its inputs are the ones that were just read.
    merged: Cache<Key, Arc<Merged>>,
}

struct Merged {
    record: Attributes,
    overrides: Attributes,
    /// No override starts or ends between these two times.
    from: SystemTime,
    until: Option<SystemTime>,
    effective: Attributes,
}

impl OverrideStore {
    pub fn new(records: Arc<Records>, prefix: KeyPrefix) -> Self {
        let heap_bytes = |key: &Key, merged: &Arc<Merged>| {
            let texts = [&merged.record, &merged.overrides, &merged.effective];
            let texts: usize = texts.iter().map(|it| it.as_json().len()).sum();
            key.as_str().len() + size_of::<Merged>() + texts
        };
        Self {
            records,
            prefix,
            merged: cache::bounded(MERGED_CACHE_BYTES, heap_bytes),
        }
    }

    /// Returns the record with its active overrides applied, and the time at which it was live.
    pub async fn effective(
        &self,
        partition: &Partition,
        user: &UserId,
        deadline: Instant,
    ) -> Result<Option<(Record, Instant)>, Error> {
        let key = self.prefix.key(partition, user);
        let mut now = Instant::now();
        let record = self.records.cached(&key, now, true);
        // While records miss the cache, refreshing the marker early would only add store reads.
        let overrides = match &record {
            Cached::Hit(None) => return Ok(None),
            Cached::Hit(Some(_)) => self.cached(partition, user, now, true),
            Cached::Miss => self.cached(partition, user, now, false),
        };
        let (record, overrides) = match (record, overrides) {
            (Cached::Hit(record), Cached::Hit(overrides)) => (record, overrides),
            // The slow path is boxed, so that the future of a cache hit stays small.
            (record, _) => {
                let both = Box::pin(self.fetch_both(&key, record, partition, user, deadline));
                let (record, overrides, checked) = both.await?;
                now = checked;
                (record, overrides)
            }
        };
        let Some(mut record) = record else {
            return Ok(None);
        };
        if let Some(overrides) = overrides {
            record.attributes = self.merge(key, record.attributes, overrides.attributes)?;
        }
        Ok(Some((record, now)))
    }

    fn cached(&self, partition: &Partition, user: &UserId, now: Instant, refresh: bool) -> Cached {
        match self
            .records
            .cached(&self.prefix.marker_key(partition), now, refresh)
        {
            Cached::Hit(Some(_)) => {
                let key = self.prefix.overrides_key(partition, user);
                self.records.cached(&key, now, true)
            }
            absent_or_unknown => absent_or_unknown,
        }
    }

    /// Returns the record, its overrides, and a time after both reads at which the record was live.
    async fn fetch_both(
        &self,
        key: &Key,
        mut record: Cached,
        partition: &Partition,
        user: &UserId,
        deadline: Instant,
    ) -> Result<(Option<Record>, Option<Record>, Instant), Error> {
        loop {
            let record =
                self.records
                    .or_fetch(std::mem::replace(&mut record, Cached::Miss), key, deadline);
            let (record, overrides) =
                try_join(record, self.stored(partition, user, deadline)).await?;
            let now = Instant::now();
            if record.as_ref().is_none_or(|record| record.is_live(now)) {
                return Ok((record, overrides, now));
            }
            if now >= deadline {
                return Err(Error::OutOfTime);
            }
        }
    }

    async fn stored(
        &self,
        partition: &Partition,
        user: &UserId,
        deadline: Instant,
    ) -> Result<Option<Record>, Error> {
        if !self.is_in_use(partition, deadline).await? {
            return Ok(None);
        }
        let key = self.prefix.overrides_key(partition, user);
        let stored = self.records.get(&key, deadline).await;
        stored.map_err(|error| error.for_key(&key))
    }

    /// Whether the partition has ever had an override.
    pub async fn is_in_use(&self, partition: &Partition, deadline: Instant) -> Result<bool, Error> {
        let key = self.prefix.marker_key(partition);
        let cached = self.records.cached(&key, Instant::now(), false);
        match self.records.or_fetch(cached, &key, deadline).await {
            // Only the key's presence counts.
            Ok(Some(_)) | Err(Error::Unreadable(_)) => Ok(true),
            other => other.map(|_| false),
        }
    }

    fn merge(&self, key: Key, record: Attributes, stored: Attributes) -> Result<Attributes, Error> {
        let now = SystemTime::now();
        if let Some(merged) = self.merged.get(&key)
            && merged.record == record
            && merged.overrides == stored
            && merged.from <= now
            && (merged.until.is_none_or(|until| now < until) || !Safeguard::OverrideDates.is_on())
        {
            return Ok(merged.effective.clone());
        }
        let overrides = parse(Some(&stored), now)?;
        let effective = apply(&overrides, &record, now)?;
        let merged = Merged {
            record,
            overrides: stored,
            from: now,
            until: overrides.next_change(now),
            effective: effective.clone(),
        };
        self.merged.insert(key, merged.into());
        Ok(effective)
    }

    /// Returns the user's current and future overrides.
    pub async fn get(
        &self,
        partition: &Partition,
        user: &UserId,
        deadline: Instant,
    ) -> Result<Overrides, Error> {
        let stored = self.stored(partition, user, deadline).await?;
        parse(stored.as_ref().map(|it| &it.attributes), SystemTime::now())
    }

    /// Returns what [`Self::change`] would find now, whatever the cache and the marker say.
    pub async fn get_uncached(
        &self,
        partition: &Partition,
        user: &UserId,
        deadline: Instant,
    ) -> Result<Overrides, Error> {
        let key = self.prefix.overrides_key(partition, user);
        let stored = self.records.get_uncached(&key, deadline).await;
        let stored = stored.map_err(|error| error.for_key(&key))?;
        parse(stored.as_ref().map(|it| &it.attributes), SystemTime::now())
    }

    /// Lists the stored overrides of each user, or returns `None` if there have never been any.
    pub async fn list(
        &self,
        partition: &Partition,
        deadline: Instant,
    ) -> Result<Option<Listing>, Error> {
        if !self.is_in_use(partition, deadline).await? {
            return Ok(None);
        }
        let prefix = self.prefix.overrides_prefix(partition);
        self.records.list(&prefix, deadline).await.map(Some)
    }

    /// Must succeed before an override is added, so that every pod that could read the override
    /// looks for it. It is written each time, which also restores a marker that the store has lost.
    pub async fn mark_in_use(&self, partition: &Partition, deadline: Instant) -> Result<(), Error> {
        let marker = Write {
            key: self.prefix.marker_key(partition),
            attributes: Attributes::empty(),
            expiry: Expiry::Never,
        };
        self.records.writes.put(&[marker], deadline).await
    }

    /// Edits the user's overrides atomically across pods. `edit` may be called several times.
    pub async fn change<E: From<Error> + Send>(
        &self,
        partition: &Partition,
        user: &UserId,
        deadline: Instant,
        mut edit: impl FnMut(&mut Overrides) -> Result<(), E> + Send,
    ) -> Result<(), E> {
        let decide = |old: Option<&Record>| {
            let mut overrides = parse(old.map(|it| &it.attributes), SystemTime::now())?;
            edit(&mut overrides)?;
            if overrides.overrides.is_empty() {
                return Ok(Change::Delete);
            }
            let end = overrides.last_end();
            let expiry = end.map_or(Expiry::Never, |end| Expiry::At(end + KEY_EXPIRY_MARGIN));
            Ok(Change::Write(overrides.to_stored(), Some(expiry)))
        };
        let key = self.prefix.overrides_key(partition, user);
        self.records
            .writes
            .change(&key, deadline, decide)
            .await
            .map(drop)
    }
}

fn parse(stored: Option<&Attributes>, now: SystemTime) -> Result<Overrides, Error> {
    let parsed = stored.map(|it| Overrides::from_stored(it, now)).transpose();
    parsed
        .map(Option::unwrap_or_default)
        .map_err(Error::UnreadableOverrides)
}

/// This fails only for a value that was written directly to the store.
pub fn apply(
    overrides: &Overrides,
    record: &Attributes,
    now: SystemTime,
) -> Result<Attributes, Error> {
    let effective = overrides.apply(record.as_json(), now);
    // The advice differs, because no PUT repairs the overrides.
    effective.map_err(
        |_| match Overrides::default().apply(record.as_json(), now) {
            Ok(_) => Error::UnreadableOverrides(Unreadable::Malformed),
            Err(_) => Error::Unreadable(Unreadable::Malformed),
        },
    )
}
