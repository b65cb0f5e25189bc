//! Storage of user records in Redis, DynamoDB or memory, with an in-process cache in front.
//!
//! The rest of the crate reads through [`Records`] and writes through [`Writes`]. They add
//! deadlines, `health` reporting and the `near` cache to the trait in `backend`, which `redis`,
//! `dynamodb` and `memory` implement. [`OverrideStore`] is built on those two.

mod backend;
pub mod dynamodb;
mod error;
mod health;
mod memory;
mod near;
pub mod overrides;
mod records;
pub mod redis;
mod safeguard;
mod writes;

pub use backend::{Change, Listed, Write};
pub use error::{Cause, Error, Outage};
pub use overrides::OverrideStore;
pub use records::{Listing, Records};
