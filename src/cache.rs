//! The one kind of cache used here: bounded in bytes, and resistant to scans.

use std::hash::Hash;

use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter, sync};

/// A hash-table slot, list links and the allocator's headers.
const ENTRY_OVERHEAD: usize = 96;
const TYPICAL_ENTRY_BYTES: u64 = 512;

pub type Cache<K, V> = sync::Cache<K, V, HeapBytes<K, V>>;

/// `heap_bytes` gives what an entry owns beyond its own size.
pub fn bounded<K: Eq + Hash, V: Clone>(bytes: u64, heap_bytes: fn(&K, &V) -> usize) -> Cache<K, V> {
    // The bound is split evenly among shards, so with several a large record might fit in none.
    let options = OptionsBuilder::new()
        .shards(1)
        .weight_capacity(bytes)
        .estimated_items_capacity((bytes / TYPICAL_ENTRY_BYTES) as usize)
        .build()
        .expect("the capacity is set");
    Cache::with_options(
        options,
        HeapBytes(heap_bytes),
        DefaultHashBuilder::default(),
        Default::default(),
    )
}

pub struct HeapBytes<K, V>(fn(&K, &V) -> usize);

impl<K, V> Clone for HeapBytes<K, V> {
    fn clone(&self) -> Self {
        Self(self.0)
    }
}

impl<K, V> Weighter<K, V> for HeapBytes<K, V> {
    fn weight(&self, key: &K, value: &V) -> u64 {
        (size_of::<(K, V)>() + ENTRY_OVERHEAD + self.0(key, value)) as u64
    }
}
