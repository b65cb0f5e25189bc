//! Overrides over HTTP. `stores::conformance` runs them on every store.

mod reads;
mod rights;
mod validation;
mod writes;

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::support::*;

pub const ANA: &str = "ana@example.com";

/// Returns an override's path, as `call_on` and `as_admin` take it.
pub fn named(user: &str, name: &str) -> String {
    format!("{user}/overrides/{name}")
}

pub fn set(sidecar: &Sidecar, name: &str, body: impl ToString) -> TestResponse {
    sidecar.put(&named(ANA, name), body.to_string())
}

/// Returns the body of an override with no dates.
pub fn lasting(detail: Value) -> Value {
    json!({"user_detail": detail})
}

fn suspension() -> Value {
    lasting(json!({"suspended": true}))
}

#[track_caller]
fn names(sidecar: &Sidecar) -> Value {
    let reply = sidecar.get(&format!("{ANA}/overrides")).expect(200).json();
    let overrides = reply["overrides"].as_array().unwrap();
    overrides.iter().map(|it| it["name"].clone()).collect()
}

/// Returns the attributes that OPA reads.
#[track_caller]
fn effective(platform: &Platform, sidecar: &Sidecar) -> Value {
    let reply = sidecar.read_own(&platform.token(ANA));
    reply.expect(200).json()["user_detail"].take()
}

fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}

fn in_days(days: u64) -> String {
    rfc3339(SystemTime::now() + Duration::from_secs(days * 86_400))
}
