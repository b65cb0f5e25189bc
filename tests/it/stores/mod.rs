//! Tests of the real binary against each kind of store, and the helpers that they share.

mod aws_credentials;
mod blame;
mod check;
mod conformance;
mod data_loss;
mod dns;
mod dynamodb;
mod format;
pub mod logins;
mod near_cache;
mod overrides;
mod overrides_format;
mod redis;
mod replicas;
mod rollback;
mod stuck_files;
mod tls;
mod wrong_server;

use serde_json::{Value, json};

use crate::support::*;

pub const USER: &str = "geologist@example.com";

/// Makes a relay hold back the store's replies until the test heals it.
pub const HOLD: NetworkFault = NetworkFault::Delay(WAIT_LIMIT);

pub fn country(code: &str) -> String {
    json!({"user_detail": {"country_code": code}}).to_string()
}

pub const MARKER_KEY: &str = "user-details::has-overrides:osdu";

pub fn overrides_key(user: &str) -> String {
    format!("user-details::overrides:{PARTITION}:{user}")
}

pub fn put_override(sidecar: &Sidecar, user: &str, name: &str, body: Value) -> TestResponse {
    sidecar.put(&format!("{user}/overrides/{name}"), body.to_string())
}

pub fn delete_override(sidecar: &Sidecar, user: &str, name: &str) -> TestResponse {
    sidecar.delete(&format!("{user}/overrides/{name}"))
}

/// Sets the override `suspension`, which has no end.
pub fn suspend(sidecar: &Sidecar, user: &str) -> TestResponse {
    let body = json!({"user_detail": {"suspended": true}});
    put_override(sidecar, user, "suspension", body)
}

/// Returns the attributes that OPA would read.
#[track_caller]
pub fn effective(sidecar: &Sidecar, token: &str) -> Value {
    sidecar.read_own(token).expect(200).json()["user_detail"].take()
}

pub fn rfc3339(time: std::time::SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}

/// Writes [`USER`]'s record straight to Redis. It retries, because a new primary may reject writes
/// at first.
pub fn write_by_hand(redis: &Redis, code: &str) {
    let record = json!({"v": 1, "user_detail": {"country_code": code}}).to_string();
    eventually("Redis accepts a write", || {
        redis.cli(&["SET", &stored_key(USER), &record, "EX", "600"]) == "OK"
    });
}

/// Reads [`USER`] until the response is not a 503, and then requires this status.
#[track_caller]
pub fn wait_for_status(sidecar: &Sidecar, status: u16) -> TestResponse {
    let mut response = None;
    eventually("the store responds", || {
        response.insert(sidecar.get(USER)).status != 503
    });
    response.unwrap().expect(status)
}

#[track_caller]
pub fn wait_for_country(sidecar: &Sidecar, code: &str) {
    eventually(&format!("the country is {code}"), || {
        sidecar.get(USER).json()["user_detail"]["country_code"] == code
    });
}

#[track_caller]
pub fn assert_all_refused(sidecar: &Sidecar) {
    sidecar.get(USER).expect(503);
    sidecar.put(USER, country("US")).expect(503);
    sidecar.delete(USER).expect(503);
}

/// Waits until the store's error in `/status` contains this text.
#[track_caller]
fn wait_for_store_error(sidecar: &Sidecar, part: &str) {
    eventually(&format!("the store is down with {part:?}"), || {
        sidecar.status()["dependencies"]["store"]["error"]
            .as_str()
            .is_some_and(|error| error.contains(part))
    });
}

/// Returns everything that an operator can see: `/status`, `/metrics` and the log.
fn all_output(sidecar: &Sidecar) -> String {
    [
        sidecar.ops_page("/status").text(),
        sidecar.ops_page("/metrics").text(),
        sidecar.process.output(),
    ]
    .concat()
}

/// Asserts that a change became visible through an invalidation. With a max staleness of an hour,
/// the only other way is the cache's age limit of one minute.
#[track_caller]
fn assert_invalidated(changed: std::time::Instant) {
    assert!(
        changed.elapsed() < WAIT_LIMIT * 3 / 4,
        "the change did not invalidate the cache"
    );
}
