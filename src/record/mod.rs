//! User records: their keys, attributes, expiry and overrides, and the validation of request bodies.
//!
//! This module does no I/O. The fuzz crate includes it by path, so it imports nothing from the rest
//! of the crate.

mod attributes;
mod batch;
mod body;
mod expiry;
mod json;
mod key;
mod override_body;
mod overrides;
mod problem;
mod rules;
mod schema;
mod selection;
pub mod stored;
mod time_limit;
mod timestamp;

pub use attributes::{Attributes, Record, ttl_seconds};
pub use batch::{Batch, BatchEntry, BatchPatch, MAX_BATCH_BYTES, MAX_BATCH_USERS};
pub use body::{Patch, Update};
pub use expiry::{Expiry, Ttl};
pub use json::MAX_NESTING;
pub use key::{BadPartition, BadUserId, Key, KeyPrefix, Partition, UserId, is_invisible};
pub use override_body::{BadOverrideName, MAX_REASON_BYTES};
pub use overrides::{MAX_OVERRIDES_BYTES, Override, OverrideError, Overrides};
pub use problem::Problem;
pub use rules::{Countries, MAX_BODY_BYTES, Rules};
pub use schema::Schema;
pub use selection::Selection;
pub use time_limit::{TimeLimitName, is_time_limit};
pub use timestamp::{BadTimestamp, Timestamp};
