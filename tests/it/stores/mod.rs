//! Each store behind the real binary, and the near cache before it.

mod aws_credentials;
mod check;
mod conformance;
mod dynamodb;
mod format;
pub mod logins;
mod names;
mod near_cache;
mod redis;
mod replicas;
mod tls;
mod wrong_server;

use serde_json::json;

use crate::support::*;

pub const USER: &str = "geologist@example.com";

/// Keeps replies back until the test lets them go.
pub const HOLD: Harm = Harm::Delay(WAIT_LIMIT);

pub fn country(code: &str) -> String {
    json!({"user_detail": {"country_code": code}}).to_string()
}

/// Repeats the write until the server takes it, which a new primary may not do at once.
pub fn write_by_hand(redis: &Redis, code: &str) {
    let record = json!({"v": 1, "user_detail": {"country_code": code}}).to_string();
    eventually("Redis takes a write", || {
        redis.cli(&["SET", &stored_key(USER), &record, "EX", "600"]) == "OK"
    });
}

/// The first answer for [`USER`] that is not a 503 must have this status.
#[track_caller]
pub fn wait_for_status(sidecar: &Sidecar, status: u16) -> TestResponse {
    let mut answer = None;
    eventually("the store answers", || {
        answer.insert(sidecar.get(USER)).status != 503
    });
    answer.unwrap().expect(status)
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

/// Waits until `/status` gives this as part of why the store is down.
#[track_caller]
fn wait_for_store_error(sidecar: &Sidecar, part: &str) {
    eventually(&format!("the store is down with {part:?}"), || {
        sidecar.status()["dependencies"]["store"]["error"]
            .as_str()
            .is_some_and(|error| error.contains(part))
    });
}

/// The log, `/status` and `/metrics`.
fn all_output(sidecar: &Sidecar) -> String {
    [
        sidecar.ops_page("/status").text(),
        sidecar.ops_page("/metrics").text(),
        sidecar.process.output(),
    ]
    .concat()
}

/// With a bound of an hour, only the cache's limit of a minute could stand in for an announcement.
#[track_caller]
fn assert_announced(changed: std::time::Instant) {
    assert!(
        changed.elapsed() < WAIT_LIMIT * 3 / 4,
        "the change was not announced"
    );
}
