//! Scenarios for the list, batches, PATCH and conditional writes, which every store must pass.

use std::{
    thread::{scope, sleep},
    time::{Duration, Instant, SystemTime},
};

use serde_json::{Value, json};

use super::records::{assert_no_record, put_for};
use crate::{stores::country, support::*};

/// The order matters, because the first scenario needs an empty partition.
pub const SUITE: [fn(&Sidecar, &Platform); 9] = [
    the_list_is_the_partitions_unexpired_records,
    a_list_misses_no_record_while_others_are_written,
    a_batch_writes_and_deletes,
    a_batch_patch_merges_or_creates,
    expires_at_overrides_ttl_and_is_never_late,
    a_patch_merges_and_keeps_every_digit,
    a_patch_keeps_the_expiry_unless_it_names_one,
    conditions_guard_each_write,
    an_expired_record_counts_as_absent,
];

fn expiry(entry: &Value) -> SystemTime {
    humantime::parse_rfc3339(entry["expires_at"].as_str().unwrap()).unwrap()
}

fn the_list_is_the_partitions_unexpired_records(sidecar: &Sidecar, platform: &Platform) {
    assert!(sidecar.list().is_empty());
    // One of these partition ids extends ours, and the other is a prefix of it.
    for other in ["osdu2", "osd"] {
        platform.add_member(&platform.admin_token, other, ADMIN, &[ADMIN_GROUP]);
        let put = sidecar
            .call_on("PUT", "outsider")
            .bearer(&platform.admin_token);
        put.partition(other).body(country("CA")).send().expect(201);
    }
    let began = SystemTime::now();
    let users = ["*", "a\"b", "a:b", "{tag}", "å"].map(String::from);
    sidecar.put_many(&users, &json!({"n": 1}));
    let latest = SystemTime::now() + Duration::from_secs(900);
    let list = sidecar.list();
    assert!(list.keys().eq(&users), "{list:?}");
    for entry in list.values() {
        assert_eq!(entry["user_detail"], json!({"n": 1}));
        assert!(
            (800..=900).contains(&entry["ttl"].as_u64().unwrap()),
            "{entry}"
        );
        assert!(
            (began + Duration::from_secs(800)..=latest).contains(&expiry(entry)),
            "{entry}"
        );
    }
    sidecar.batch(json!({"delete": users})).expect(200);
    assert!(sidecar.list().is_empty());
}

fn a_list_misses_no_record_while_others_are_written(sidecar: &Sidecar, _: &Platform) {
    let users = numbered_users(200);
    let (kept, deleted) = users.split_at(150);
    sidecar.put_many(kept, &json!({}));
    scope(|threads| {
        let writer = threads.spawn(|| {
            for round in 0..2 {
                sidecar.put_many(&users[100..], &json!({"round": round}));
                sidecar.batch(json!({"delete": deleted})).expect(200);
            }
        });
        while !writer.is_finished() {
            let list = sidecar.list();
            assert!(
                kept.iter()
                    .all(|user| list[user]["user_detail"].is_object())
            );
        }
    });
}

fn a_batch_writes_and_deletes(sidecar: &Sidecar, _: &Platform) {
    for user in ["stays", "leaves"] {
        sidecar.put_country(user, "US");
        sidecar.get(user).expect(200);
    }
    let users = json!([
        {"user_id": "Stays", "user_detail": {"country_code": " no"}, "ttl": 5000},
        {"user_id": "joins", "user_detail": {}},
    ]);
    let counts = sidecar.batch(json!({"users": users, "delete": ["leaves", "never"]}));
    assert_eq!(
        counts.expect(200).json(),
        json!({"written": 2, "deleted": 1})
    );
    assert_eq!(sidecar.get("stays").country(), "NO");
    assert!(sidecar.get("stays").json()["ttl"].as_u64().unwrap() > 4000);
    sidecar.get("joins").expect(200);
    assert_no_record(sidecar.get("leaves"));
}

fn a_batch_patch_merges_or_creates(sidecar: &Sidecar, _: &Platform) {
    for user in ["kept", "extended"] {
        put_for(sidecar, user, 300);
        sidecar.get(user).expect(200);
    }
    let patch = json!([
        {"user_id": "kept", "user_detail": {"a": 1}},
        {"user_id": "extended", "user_detail": {"written_ttl": null}, "ttl": 5000},
        {"user_id": "created", "user_detail": {"a": 1, "b": null}},
    ]);
    let counts = sidecar.batch(json!({"patch": patch})).expect(200).json();
    assert_eq!(counts["written"], 3);
    for (user, attributes, ttl) in [
        ("kept", json!({"written_ttl": 300, "a": 1}), 200..=300),
        ("extended", json!({}), 4900..=5000),
        ("created", json!({"a": 1}), 800..=900),
    ] {
        let record = sidecar.get(user).expect(200).json();
        assert_eq!(record["user_detail"], attributes);
        assert!(ttl.contains(&record["ttl"].as_u64().unwrap()), "{record}");
    }
}

fn expires_at_overrides_ttl_and_is_never_late(sidecar: &Sidecar, _: &Platform) {
    sidecar.put_country("expired", "US");
    let end = SystemTime::UNIX_EPOCH + Duration::from_secs(unix_now() as u64 + 3000);
    let users = json!([
        {"user_id": "until", "user_detail": {}, "ttl": 9000, "expires_at": humantime::format_rfc3339(end).to_string()},
        {"user_id": "expired", "user_detail": {}, "ttl": 9000, "expires_at": "2001-01-01T01:00:00+01:00"},
    ]);
    assert_eq!(
        sidecar.batch(json!({"users": users})).expect(200).json()["written"],
        1
    );
    assert!((end - WAIT_LIMIT..=end).contains(&expiry(&sidecar.list()["until"])));
    assert_eq!(sidecar.get("expired").country(), "US");
}

fn a_patch_merges_and_keeps_every_digit(sidecar: &Sidecar, _: &Platform) {
    assert_no_record(sidecar.patch("p", country("US")));
    let long = "1234567890".repeat(4);
    let old = format!(r#"{{"user_detail":{{"n":{long},"e":[],"o":{{"a":1.10,"b":2}},"gone":1}}}}"#);
    sidecar.put("p", old).expect(201);
    sidecar.get("p").expect(200);
    let patch = format!(
        r#"{{"user_detail":{{"gone":null,"o":{{"b":null,"c":0.{long}}},"country_code":"no"}}}}"#
    );
    let merged =
        format!(r#"{{"n":{long},"e":[],"o":{{"a":1.10,"c":0.{long}}},"country_code":"NO"}}"#);
    for reply in [sidecar.patch("p", patch), sidecar.get("p")] {
        let text = reply.expect(200).text();
        assert!(text.contains(&merged), "{text}");
    }
}

fn a_patch_keeps_the_expiry_unless_it_names_one(sidecar: &Sidecar, _: &Platform) {
    put_for(sidecar, "q", 300);
    for (ttl, expected_ttl) in [
        (json!(null), 200..=300),
        (json!(5000), 4900..=5000),
        (json!(null), 4900..=5000),
    ] {
        let patched = sidecar.patch(
            "q",
            json!({"user_detail": {"a": 1}, "ttl": ttl}).to_string(),
        );
        for reply in [patched, sidecar.get("q")] {
            assert!(expected_ttl.contains(&reply.expect(200).json()["ttl"].as_u64().unwrap()));
        }
    }
}

fn conditions_guard_each_write(sidecar: &Sidecar, _: &Platform) {
    let call = |method, name, tag: &str, code| {
        sidecar
            .as_admin(method, "g")
            .header(name, tag)
            .body(country(code))
            .send()
    };
    call("PUT", "if-match", "*", "US").expect(412);
    let first = call("PUT", "if-none-match", "*", "US")
        .expect(201)
        .header("etag")
        .to_owned();
    call("PUT", "if-none-match", "*", "CA").expect(412);
    assert_eq!(sidecar.get("g").header("etag"), first);

    let second = call("PATCH", "if-match", &first, "NO")
        .expect(200)
        .header("etag")
        .to_owned();
    for method in ["PUT", "PATCH", "DELETE"] {
        call(method, "if-match", &first, "CA").expect(412);
    }
    assert_eq!(sidecar.get("g").country(), "NO");
    let third = call("PUT", "if-match", &format!("{first}, {second}"), "DK").expect(201);
    call("DELETE", "if-match", third.header("etag"), "DK").expect(200);
    call("DELETE", "if-match", third.header("etag"), "DK").expect(412);
    assert_no_record(sidecar.get("g"));
}

fn an_expired_record_counts_as_absent(sidecar: &Sidecar, _: &Platform) {
    ["x1", "x2", "x3"]
        .iter()
        .for_each(|user| put_for(sidecar, user, 1));
    let expired = Instant::now() + Duration::from_millis(1010);
    sleep(expired.saturating_duration_since(Instant::now()));
    assert!(!sidecar.list().contains_key("x1"));
    assert_no_record(sidecar.patch("x1", r#"{"user_detail": {}, "ttl": 600}"#));
    let put = |user, name| {
        sidecar
            .as_admin("PUT", user)
            .header(name, "*")
            .body(country("US"))
            .send()
    };
    put("x1", "if-match").expect(412);
    put("x2", "if-none-match").expect(201);
    assert_eq!(
        sidecar.batch(json!({"delete": ["x3"]})).json()["deleted"],
        0
    );
}
