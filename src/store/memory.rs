//! A store inside the process, for `dev` and trials. No other pod sees it.

use std::{collections::HashMap, time::Instant};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{Cause, Error, Outage, Read, Store};
use crate::record::{Attributes, Key, Record, Ttl};

const MAX_BYTES: usize = 64 << 20;
const RECORD_OVERHEAD: usize = 128;

#[derive(Default)]
pub(super) struct Memory(Mutex<Table>);

#[derive(Default)]
struct Table {
    records: HashMap<Key, Record>,
    /// Counts replaced and deleted records too, until the next sweep.
    bytes: usize,
}

fn size(key: &Key, record: &Record) -> usize {
    RECORD_OVERHEAD + key.as_str().len() + record.attributes.as_json().len()
}

#[async_trait]
impl Store for Memory {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        let record = self.0.lock().records.get(key).cloned();
        Ok(Read {
            record: record.filter(|record| record.is_live(Instant::now())),
            lease: None,
        })
    }

    async fn put(&self, key: &Key, attributes: &Attributes, ttl: Ttl) -> Result<(), Outage> {
        let now = Instant::now();
        let record = Record {
            attributes: attributes.clone(),
            expires: now + ttl.duration(),
        };
        let needed = size(key, &record);
        let Table { records, bytes } = &mut *self.0.lock();
        if *bytes + needed > MAX_BYTES {
            records.retain(|_, record| record.is_live(now));
            *bytes = records.iter().map(|(key, record)| size(key, record)).sum();
        }
        // Evicting would lose a write that was acknowledged.
        if *bytes + needed > MAX_BYTES {
            return Err(Outage::new(Cause::Full, "the memory store is full"));
        }
        *bytes += needed;
        records.insert(key.clone(), record);
        Ok(())
    }

    async fn delete(&self, key: &Key) -> Result<bool, Outage> {
        Ok(self
            .0
            .lock()
            .records
            .remove(key)
            .is_some_and(|record| record.is_live(Instant::now())))
    }
}
