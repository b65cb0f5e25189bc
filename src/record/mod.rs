//! User records: their keys, attributes and expiry, and the validation of request bodies.
//!
//! This module does no I/O. The fuzz crate includes it by path, so it imports nothing from the rest
//! of the crate.

mod attributes;
mod batch;
mod body;
mod expiry;
mod json;
mod key;
mod problem;
mod rules;
mod schema;
pub mod stored;
mod time_limit;

pub use attributes::{Attributes, Record, ttl_seconds};
pub use batch::{Batch, BatchEntry, MAX_BATCH_BYTES, MAX_BATCH_USERS};
pub use body::{Patch, Update};
pub use expiry::{Expiry, Ttl};
pub use json::MAX_NESTING;
pub use key::{BadPartition, BadUserId, Key, KeyPrefix, Partition, UserId, is_invisible};
pub use problem::Problem;
pub use rules::{Countries, MAX_BODY_BYTES, Rules};
pub use schema::Schema;
pub use time_limit::{TimeLimitName, is_time_limit};
