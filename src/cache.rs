//! Builds in-memory caches that are limited in bytes. Their eviction policy keeps frequently used
//! entries when many keys are each read once.

use std::hash::Hash;

use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter, sync};

/// Each entry also costs a hash-table slot, list links and the allocator's headers.
const ENTRY_OVERHEAD: usize = 96;
const TYPICAL_ENTRY_BYTES: u64 = 512;

pub type Cache<K, V> = sync::Cache<K, V, HeapBytes<K, V>>;

/// Builds a cache of at most `bytes`. `heap_bytes` returns the heap memory that an entry owns.
pub fn bounded<K: Eq + Hash, V: Clone>(bytes: u64, heap_bytes: fn(&K, &V) -> usize) -> Cache<K, V> {
    // The limit is split evenly among shards, so with several, a large entry might fit in none.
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

/// Weighs an entry by the memory that it uses.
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
