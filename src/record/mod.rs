//! What a record is: its key, its attributes and its life. No I/O happens here.

mod attributes;
mod batch;
mod body;
mod country;
mod expiry;
mod invisible;
mod json;
mod key;
mod patch;
mod problem;
mod rules;
mod schema;
pub mod stored;
mod ttl;

pub use attributes::{Attributes, Record, as_ttl};
pub use batch::{Batch, Entry, MAX_BATCH_BYTES, MAX_BATCH_USERS};
pub use body::Update;
pub use country::Countries;
pub use expiry::Expiry;
pub use invisible::is_invisible;
pub use json::MAX_NESTING;
pub use key::{BadPartition, BadUserId, Key, KeyPrefix, Partition, UserId};
pub use patch::Patch;
pub use problem::Problem;
pub use rules::{MAX_BODY_BYTES, Rules};
pub use schema::Schema;
pub use ttl::Ttl;
