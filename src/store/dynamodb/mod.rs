//! Records in a DynamoDB table.

mod client;
mod condition;
mod failure;
mod item;
mod scan;
mod throttle;
mod transport;

pub use client::DynamoDb;
pub use failure::outage;
pub use item::{HASH_KEY, TTL_ATTRIBUTE};
