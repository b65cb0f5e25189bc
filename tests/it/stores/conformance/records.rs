//! Scenarios for PUT, GET and DELETE, which every store must pass.

use std::{
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use serde_json::json;

use crate::{stores::country, support::*};

pub const SUITE: [fn(&Sidecar, &Platform); 8] = [
    a_record_is_written_replaced_and_deleted,
    a_user_reads_their_own_record,
    a_write_replaces_the_expiry,
    an_expired_record_is_neither_read_nor_deleted,
    attributes_come_back_as_written,
    odd_user_ids_stay_apart,
    partitions_stay_apart,
    a_value_never_comes_with_another_writes_expiry,
];

pub fn put_for(sidecar: &Sidecar, user: &str, ttl: u64) {
    sidecar
        .put(
            user,
            json!({"user_detail": {"written_ttl": ttl}, "ttl": ttl}).to_string(),
        )
        .expect(201);
}

#[track_caller]
pub fn assert_no_record(response: TestResponse) {
    assert_eq!(response.expect(404).json()["code"], "no_record");
}

fn a_record_is_written_replaced_and_deleted(sidecar: &Sidecar, _: &Platform) {
    assert_no_record(sidecar.get("a"));
    sidecar
        .put("a", r#"{"user_detail": {"old": 1}}"#)
        .expect(201);
    assert_eq!(sidecar.get("a").json()["user_detail"], json!({"old": 1}));
    sidecar.put("a", r#"{"user_detail": {}}"#).expect(201);
    assert_eq!(sidecar.get("a").json()["user_detail"], json!({}));
    sidecar.delete("a").expect(200);
    assert_no_record(sidecar.get("a"));
    assert_no_record(sidecar.delete("a"));
}

fn a_user_reads_their_own_record(sidecar: &Sidecar, platform: &Platform) {
    sidecar.put_country("Self@example.com", "NO");
    assert_eq!(
        sidecar
            .read_own(&platform.token("self@example.com"))
            .country(),
        "NO"
    );
}

fn a_write_replaces_the_expiry(sidecar: &Sidecar, _: &Platform) {
    for ttl in [5000, 31_536_000, 300] {
        let began = Instant::now();
        put_for(sidecar, "b", ttl);
        let left = sidecar.get("b").expect(200).json()["ttl"].as_u64().unwrap();
        let least = ttl - (began.elapsed() * 2 + Duration::from_millis(10)).as_secs();
        assert!((least..=ttl).contains(&left), "{left} of {ttl}");
    }
}

fn an_expired_record_is_neither_read_nor_deleted(sidecar: &Sidecar, _: &Platform) {
    put_for(sidecar, "c", 1);
    let expired = Instant::now() + Duration::from_millis(1010);
    // This read caches a copy that is still within the max staleness when the record expires.
    sleep(Duration::from_millis(500));
    sidecar.get("c");
    sleep(expired.saturating_duration_since(Instant::now()));
    assert_no_record(sidecar.get("c"));
    assert_no_record(sidecar.delete("c"));
}

fn attributes_come_back_as_written(sidecar: &Sidecar, _: &Platform) {
    let digits = "1234567890".repeat(6);
    let odd = format!(r#"{{"n":{digits}.{digits},"e":1e400,"":"","s":"\u0000\r\n𝄞"}}"#);
    let deep = format!(r#"{{"deep":{}{}}}"#, "[".repeat(30), "]".repeat(30));
    let large = format!(r#"{{"large":"{}"}}"#, "x".repeat((256 << 10) - 28));
    for attributes in [odd, deep, large] {
        sidecar
            .put("d", format!(r#"{{"user_detail":{attributes}}}"#))
            .expect(201);
        let reply = sidecar.get("d").expect(200).text();
        assert!(reply.contains(&attributes), "{reply:.200}");
    }
}

fn odd_user_ids_stay_apart(sidecar: &Sidecar, _: &Platform) {
    let longest = "x".repeat(512);
    let users = [
        "*",
        "%7Btag%7D",
        "%7Btag%7D2",
        "a:b",
        "a%20b",
        "a%2Fb",
        "%C3%A5",
        "%C3%85",
        &longest,
    ];
    for user in users {
        sidecar
            .put(user, json!({"user_detail": {"id": user}}).to_string())
            .expect(201);
    }
    for user in users {
        assert_eq!(sidecar.get(user).json()["user_detail"]["id"], user);
    }
}

fn partitions_stay_apart(sidecar: &Sidecar, platform: &Platform) {
    platform.add_member(&platform.admin_token, "other", ADMIN, &[ADMIN_GROUP]);
    let in_other = |method| {
        sidecar
            .call_on(method, "e")
            .bearer(&platform.admin_token)
            .partition("other")
    };
    sidecar.put_country("e", "US");
    assert_no_record(in_other("GET").send());
    in_other("PUT").body(country("CA")).send().expect(201);
    in_other("DELETE").send().expect(200);
    assert_eq!(sidecar.get("e").country(), "US");
}

fn a_value_never_comes_with_another_writes_expiry(sidecar: &Sidecar, _: &Platform) {
    put_for(sidecar, "f", 1000);
    scope(|threads| {
        let writer = threads
            .spawn(|| (0..40).for_each(|round| put_for(sidecar, "f", 1000 + round % 2 * 1000)));
        while !writer.is_finished() {
            let record = sidecar.get("f").expect(200).json();
            let [written, left] = [&record["user_detail"]["written_ttl"], &record["ttl"]]
                .map(|n| n.as_u64().unwrap());
            assert!((written - 500..=written).contains(&left), "{record}");
        }
    });
}
