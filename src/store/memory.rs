//! A store in the memory of this process, for `dev` and for experiments. No other pod sees it.

use std::{collections::HashMap, time::Instant};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{
    backend::{Attempt, Backend, Change, Decide, Listed, Read, Scan, Write, to_system_time},
    error::{Cause, Error, Outage},
};
use crate::{
    record::{Key, Record},
    task,
};

const MAX_BYTES: usize = 64 << 20;
const RECORD_OVERHEAD: usize = 128;
const PAGE_RECORDS: usize = 32;

#[derive(Default)]
pub(super) struct Memory(Mutex<Table>);

#[derive(Default)]
struct Table {
    records: HashMap<Key, Record>,
    /// Includes replaced and deleted records, until the limit is reached and it is recomputed.
    bytes: usize,
}

fn size(key: &Key, record: &Record) -> usize {
    RECORD_OVERHEAD + key.as_str().len() + record.attributes.as_json().len()
}

impl Table {
    fn unexpired(&self, key: &Key) -> Option<&Record> {
        self.records
            .get(key)
            .filter(|record| record.is_live(Instant::now()))
    }

    fn insert(&mut self, key: &Key, record: Record) -> Result<(), Outage> {
        let needed = size(key, &record);
        if self.bytes + needed > MAX_BYTES {
            let now = Instant::now();
            self.records.retain(|_, record| record.is_live(now));
            self.bytes = self
                .records
                .iter()
                .map(|(key, record)| size(key, record))
                .sum();
        }
        // The write is rejected, because evicting a record would lose an acknowledged write.
        if self.bytes + needed > MAX_BYTES {
            return Err(Outage::new(Cause::Full, "the memory store is full"));
        }
        self.bytes += needed;
        self.records.insert(key.clone(), record);
        Ok(())
    }
}

#[async_trait]
impl Backend for Memory {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        let record = self.0.lock().unexpired(key).cloned();
        Ok(Read {
            record,
            lease: None,
        })
    }

    fn max_batch_size(&self) -> usize {
        100
    }

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage> {
        task::stop_if_disconnected().await;
        let mut table = self.0.lock();
        writes.iter().try_for_each(|write| {
            let record = Record {
                attributes: write.attributes.clone(),
                expires: Instant::now() + write.expiry.remaining(),
            };
            table.insert(&write.key, record)
        })
    }

    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage> {
        task::stop_if_disconnected().await;
        let mut table = self.0.lock();
        let now = Instant::now();
        let removed = keys.iter().map(|key| table.records.remove(key));
        Ok(removed
            .map(|old| old.is_some_and(|record| record.is_live(now)))
            .collect())
    }

    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error> {
        task::stop_if_disconnected().await;
        let mut table = self.0.lock();
        let now = Instant::now();
        let old = table.unexpired(key);
        Ok(match decide(old) {
            None => Attempt::Declined,
            Some(Change::Delete) => {
                table.records.remove(key);
                Attempt::Applied(None)
            }
            Some(Change::Write(attributes, expiry)) => {
                let expires = expiry
                    .map(|expiry| now + expiry.remaining())
                    .or(old.map(|old| old.expires));
                let record = Record {
                    attributes,
                    expires: expires.unwrap_or(now),
                };
                table.insert(key, record.clone())?;
                Attempt::Applied(Some(record))
            }
        })
    }

    async fn scan(&self, prefix: &Key) -> Result<Box<dyn Scan>, Outage> {
        let table = self.0.lock();
        let now = Instant::now();
        let unexpired = table
            .records
            .iter()
            .filter(|(_, record)| record.is_live(now));
        let listed = unexpired.filter_map(|(key, record)| {
            Some(Listed {
                user: key.as_str().strip_prefix(prefix.as_str())?.into(),
                record: Ok((record.attributes.clone(), to_system_time(record.expires))),
            })
        });
        Ok(Box::new(Snapshot(listed.collect())))
    }
}

struct Snapshot(Vec<Listed>);

#[async_trait]
impl Scan for Snapshot {
    async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Outage> {
        let page = self.0.split_off(self.0.len().saturating_sub(PAGE_RECORDS));
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}
