//! The list, batches, PATCH, conditions and the schema. `stores::conformance` runs them on every store.

mod batches;
mod lists;
mod overtaken;
mod patches;
mod pressure;
mod rights;
mod schema;

use serde_json::Value;

use crate::support::*;

/// Where a 422 places each fault.
#[track_caller]
fn places(answer: TestResponse) -> Value {
    let reply = answer.expect(422).json();
    reply["detail"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["loc"].clone())
        .collect()
}

/// Attributes that make a PUT's body this long, if it has no spaces.
fn filling(body_bytes: usize) -> Value {
    serde_json::json!({"a": "x".repeat(body_bytes - r#"{"user_detail":{"a":""}}"#.len())})
}
