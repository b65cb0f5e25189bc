//! The list, batches, PATCH, conditions and the schema. `stores::conformance` runs them on every store.

mod batch_patches;
mod batches;
mod lists;
mod patches;
mod permissions;
mod pressure;
mod races;
pub mod schema;

use serde_json::Value;

use crate::support::*;

/// Returns the `loc` of each error in a 422.
#[track_caller]
pub fn error_locations(reply: TestResponse) -> Value {
    let reply = reply.expect(422).json();
    reply["detail"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["loc"].clone())
        .collect()
}

/// Returns attributes that make a PUT's body this long, if it has no spaces.
fn attributes_for_body_size(body_bytes: usize) -> Value {
    serde_json::json!({"a": "x".repeat(body_bytes - r#"{"user_detail":{"a":""}}"#.len())})
}
