//! The `patch` list of a batch.

use serde_json::{Value, json};

use super::{error_locations, schema};
use crate::support::*;

fn entry(user: &str, detail: Value) -> Value {
    json!({"user_id": user, "user_detail": detail})
}

#[test]
fn each_patch_is_merged_or_creates_its_record_and_is_audited() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let old = r#"{"user_detail": {"id": 1.10, "site": {"a": 1}, "gone": 1}}"#;
    sidecar.put("old", old).expect(201);
    let changes = json!({"site": {"b": 2}, "gone": null, "country_code": "no"});
    let patches = [entry("Old", changes.clone()), entry("new", changes)];
    let batch = json!({"patch": patches, "users": [entry("put", json!({}))], "delete": ["x"]});
    let counts = sidecar.batch(batch).expect(200).json();
    assert_eq!(counts, json!({"written": 3, "deleted": 0}));
    for (user, expected) in [
        (
            "old",
            r#"{"id":1.10,"site":{"a":1,"b":2},"country_code":"NO"}"#,
        ),
        ("new", r#"{"site":{"b":2},"country_code":"NO"}"#),
    ] {
        let text = sidecar.get(user).text();
        assert!(text.contains(expected), "{text}");
    }

    let lines = sidecar.process.logged("note", "batch");
    let summary = |line: &Value| json!([line["action"], line["user"], line["outcome"]]);
    assert_eq!(
        lines.iter().map(summary).collect::<Value>(),
        json!([
            ["delete", "x", "no_record"],
            ["write", "put", "ok"],
            ["patch", "old", "ok"],
            ["patch", "new", "ok"]
        ])
    );
    assert_eq!(
        lines[3]["attributes"],
        json!(["site", "gone", "country_code"])
    );
}

#[test]
fn with_no_ttl_a_record_keeps_its_expiry_and_a_new_one_gets_the_default() {
    let (platform, redis) = (Platform::start(), Redis::start());
    for store in ["memory://", &redis.url()] {
        let settings = platform.settings().on(store);
        let sidecar = settings.set("CACHE_EXPIRE_TIME", "5000").start();
        for user in ["kept", "changed"] {
            sidecar
                .put(user, r#"{"user_detail": {}, "ttl": 9000}"#)
                .expect(201);
        }
        let cases = [
            ("kept", None, 9000),
            ("changed", Some(2000), 2000),
            ("default", None, 5000),
            ("given", Some(7000), 7000),
        ];
        let patches =
            cases.map(|(id, ttl, _)| json!({"user_id": id, "user_detail": {}, "ttl": ttl}));
        sidecar.batch(json!({"patch": patches})).expect(200);
        for (user, _, expected) in cases {
            let ttl = sidecar.get(user).json()["ttl"].as_u64().unwrap();
            assert!((expected - 600..=expected).contains(&ttl), "{user}: {ttl}");
        }
    }
}

#[test]
fn one_bad_patch_stops_the_whole_batch() {
    let (platform, schema) = (Platform::start(), schema::documented());
    let settings = platform.settings();
    let sidecar = settings.set("SIDECAR_SCHEMA_FILE", schema.path()).start();
    for user in ["ana", "bo", "leaver"] {
        sidecar.put_country(user, "NO");
    }
    let good = entry("ana", json!({"clearance": 1}));
    let expired = json!({"user_id": "bo", "user_detail": {}, "expires_at": "2020-01-01T00:00:00Z"});
    for (bad, field) in [
        (entry("bo", json!({"clearance": 6})), "user_detail"),
        (entry("bo", json!({"country_code": null})), "user_detail"),
        (entry("new", json!({"clearance": 1})), "user_detail"),
        (entry("ANA", json!({})), "user_id"),
        (expired, "expires_at"),
    ] {
        let body = json!({"delete": ["leaver"], "patch": [good, bad]}).to_string();
        for query in ["", "?dry_run=true"] {
            let refused = sidecar.call_on_users("POST", query).body(&body).send();
            let locations = error_locations(refused);
            let start = &locations[0].as_array().unwrap()[..4];
            assert_eq!(json!(start), json!(["body", "patch", 1, field]));
        }
    }
    let too_many = json!({"users": [good], "patch": vec![&good; 1000]});
    assert_eq!(
        error_locations(sidecar.batch(too_many)),
        json!([["body", "patch", 999]])
    );
    let dry_run = sidecar.call_on_users("POST", "?dry_run=true");
    dry_run
        .body(json!({"patch": [good]}).to_string())
        .send()
        .expect(200);

    let records = sidecar.list().into_values();
    let records: Vec<_> = records.map(|mut it| it["user_detail"].take()).collect();
    assert_eq!(records, vec![json!({"country_code": "NO"}); 3]);
}
