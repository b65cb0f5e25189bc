//! Batches: validation, dry runs, limits and audit lines.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::{attributes_for_body_size, error_locations};
use crate::{stores::country, support::*};

fn entry(user: &str) -> Value {
    json!({"user_id": user, "user_detail": {"country_code": "NO"}})
}

#[test]
fn each_bad_entry_is_named_and_nothing_is_written() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country("kept", "US");
    let users = json!([
        entry("good"),
        {"user_id": "a", "user_detail": {"country_code": "UK"}},
        entry("GOOD"),
        entry("padded\u{200b}"),
        {"user_id": 7, "user_detail": {}},
        {"user_id": "b", "user_detail": {}, "expires_at": "2030-01-01 12:00"},
        {"user_id": "c", "user_detail": {}, "expiresAt": "2030-01-01T12:00:00Z"},
        {"user_id": "d"},
        "e",
    ]);
    let refused = sidecar.batch(json!({"users": users, "delete": ["kept", "good", ""]}));
    let expected = json!([
        ["body", "users", 1, "user_detail", "country_code"],
        ["body", "users", 2, "user_id"],
        ["body", "users", 3, "user_id"],
        ["body", "users", 4, "user_id"],
        ["body", "users", 5, "expires_at"],
        ["body", "users", 6, "expiresAt"],
        ["body", "users", 7, "user_detail"],
        ["body", "users", 8],
        ["body", "delete", 1],
        ["body", "delete", 2],
    ]);
    assert_eq!(error_locations(refused), expected);
    for body in [
        "",
        "{}",
        "[]",
        r#"{"deletes": ["kept"]}"#,
        r#"{"delete": "kept"}"#,
    ] {
        sidecar.batch(body).expect(422);
    }
    assert!(sidecar.list().keys().eq(["kept"]));
    sidecar.batch(json!({"delete": ["padded "]})).expect(200);
}

#[test]
fn a_dry_run_checks_and_writes_nothing_however_it_is_misspelt() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country("kept", "US");
    let body = json!({"users": [entry("new")], "delete": ["kept"]}).to_string();
    let send = |query, body: &str| sidecar.call_on_users("POST", query).body(body).send();
    for query in ["?dry_run=true", "?dry_run=True", "?dry_run"] {
        assert_eq!(
            send(query, &body).expect(200).json(),
            json!({"written": 0, "deleted": 0})
        );
    }
    for query in ["?dry_run=yes", "?dryRun=true", "?dry-run=true"] {
        send(query, &body).expect(400);
    }
    send("?dry_run=true", r#"{"users": [1]}"#).expect(422);
    for method in ["PUT", "PATCH", "DELETE"] {
        let call = sidecar.as_admin(method, "kept?dry_run=true");
        call.body(country("CA")).send().expect(400);
    }
    sidecar
        .call_on_users("POST", "")
        .header("if-match", "*")
        .body(&body)
        .send()
        .expect(400);
    assert_eq!(sidecar.list().len(), 1);
    assert_eq!(sidecar.get("kept").country(), "US");
    assert_eq!(
        send("?dry_run=false", &body).json(),
        json!({"written": 1, "deleted": 1})
    );
}

#[test]
fn each_limit_holds_just_below_and_just_above() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let users = numbered_users(1001);
    let batch = |writes: usize, all: usize| {
        let entries: Value = users[..writes].iter().map(|user| entry(user)).collect();
        sidecar.batch(json!({"users": entries, "delete": users[writes..all]}))
    };
    assert_eq!(
        error_locations(batch(1001, 1001)),
        json!([["body", "users", 1000]])
    );
    assert_eq!(
        error_locations(batch(600, 1001)),
        json!([["body", "delete", 400]])
    );
    assert_eq!(batch(1000, 1000).expect(200).json()["written"], 1000);
    assert_eq!(batch(600, 1000).expect(200).json()["deleted"], 400);

    let body = r#"{"delete": []}"#;
    sidecar
        .batch(body.to_owned() + &" ".repeat((4 << 20) - body.len()))
        .expect(200);
    let unsent = sidecar
        .call_on_users("POST", "")
        .header("expect", "100-continue");
    unsent
        .header("content-length", ((4 << 20) + 1).to_string())
        .send()
        .expect(413);

    let nested = |levels| json!({"a": (2..levels).fold(json!(1), |inner, _| json!([inner]))});
    let year = Duration::from_secs(31_536_000);
    let after = |ttl| json!(humantime::format_rfc3339(SystemTime::now() + ttl).to_string());
    for (field, most, over) in [
        (
            "user_detail",
            attributes_for_body_size(256 << 10),
            attributes_for_body_size((256 << 10) + 1),
        ),
        ("user_detail", nested(32), nested(33)),
        ("user_id", json!("x".repeat(512)), json!("x".repeat(513))),
        ("ttl", json!(31_536_000), json!(31_536_001)),
        ("ttl", json!(1), json!(0)),
        ("expires_at", after(year), after(year + WAIT_LIMIT)),
    ] {
        let with = |value| {
            let mut entry = entry("edge");
            entry[field] = value;
            sidecar.batch(json!({"users": [entry]}))
        };
        with(most).expect(200);
        assert_eq!(error_locations(with(over))[0][3], field);
    }
}

#[test]
fn each_user_has_an_audit_line_and_no_value_is_in_it() {
    let platform = Platform::start();
    let sidecar = platform
        .settings()
        .set("SIDECAR_LOG_LEVEL", "trace")
        .start();
    let users = json!([
        {"user_id": "ana", "user_detail": {"note": "top-secret"}, "ttl": 60},
        {"user_id": "late", "user_detail": {}, "expires_at": "2001-01-01T00:00:00Z"},
    ]);
    let body = json!({"users": users, "delete": ["bo"]});
    sidecar
        .call_on_users("POST", "?dry_run=true")
        .body(body.to_string())
        .send()
        .expect(200);
    sidecar.batch(body).expect(200);
    sidecar.batch("{}").expect(422);
    sidecar
        .patch("ana", r#"{"user_detail": {"other": "top-secret"}}"#)
        .expect(200);
    sidecar
        .as_admin("DELETE", "ana")
        .header("if-match", "\"old\"")
        .send()
        .expect(412);
    sidecar.list();

    let fields = [
        "action",
        "user",
        "attributes",
        "ttl",
        "outcome",
        "note",
        "count",
    ];
    let lines = sidecar.process.logged("target", "audit");
    assert!(
        lines
            .iter()
            .all(|line| line["actor"] == ADMIN && line["partition"] == PARTITION)
    );
    let lines = lines.iter().map(|line| {
        fields
            .iter()
            .map(|&field| line[field].clone())
            .collect::<Value>()
    });
    let expected = json!([
        ["batch", null, null, null, "ok", "dry_run", 3],
        ["delete", "bo", null, null, "no_record", "batch", null],
        ["write", "ana", ["note"], 60, "ok", "batch", null],
        ["write", "late", [], 0, "ok", "batch_skipped", null],
        ["batch", null, null, null, "invalid", null, null],
        ["patch", "ana", ["other"], null, "ok", null, null],
        ["delete", "ana", null, null, "condition_missed", null, null],
        ["list", null, null, null, "ok", null, 1],
    ]);
    assert_eq!(lines.collect::<Value>(), expected);
    assert!(!sidecar.process.output().contains("top-secret"));
    for (labels, count) in [
        (r#"route="batch""#, 3.0),
        (r#"route="list""#, 1.0),
        (r#"route="patch""#, 1.0),
        (r#"outcome="condition_missed""#, 1.0),
    ] {
        assert_eq!(
            sidecar.metric(&format!("requests_total{{{labels}}}")),
            Some(count)
        );
    }
}

#[test]
fn on_a_full_store_the_deletes_apply_and_the_writes_are_503() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.put_country("leaver", "US");
    redis.ok("CONFIG SET maxmemory 1");
    let body = json!({"users": [entry("joiner")], "delete": ["leaver"]});
    sidecar.batch(&body).expect(503);
    sidecar.get("leaver").expect(404);
    assert_eq!(
        sidecar.process.logged("user", "joiner")[0]["outcome"],
        "unavailable"
    );
    redis.ok("CONFIG SET maxmemory 0");
    assert_eq!(
        sidecar.batch(&body).json(),
        json!({"written": 1, "deleted": 0})
    );
}

#[test]
fn a_batch_and_a_patch_follow_a_slot_that_is_moving() {
    let (platform, cluster) = (Platform::start(), Cluster::start());
    let sidecar = platform.settings().on(&cluster.url()).start();
    let (users, key) = (numbered_users(50), stored_key("user0007"));
    sidecar.put_many(&users, &json!({"turn": 1}));
    let migration = cluster.begin_migration(&key, (cluster.owner_of(&key) + 1) % 3);
    cluster.move_keys(&migration);
    sidecar.put_many(&users, &json!({"turn": 2}));
    sidecar.patch("user0007", country("NO")).expect(200);
    cluster.finish_migration(&migration);
    assert_eq!(
        sidecar.get("user0007").json()["user_detail"],
        json!({"turn": 2, "country_code": "NO"})
    );
    assert_eq!(
        sidecar.batch(json!({"delete": users})).json()["deleted"],
        50
    );
}

#[test]
fn only_an_admin_of_the_partition_gets_in() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country("ana", "US");
    let (user, one) = (platform.token("eve"), format!("{USER_PATH}/ana"));
    platform.add_member(&user, PARTITION, "eve", &["users"]);
    for (method, path) in [("GET", USERS_PATH), ("POST", USERS_PATH), ("PATCH", &one)] {
        let call = || sidecar.call(method, path).body(r#"{"delete": ["ana"]}"#);
        call().bearer(&platform.admin_token).send().expect(400);
        call().partition(PARTITION).send().expect(401);
        call().partition(PARTITION).bearer(&user).send().expect(403);
        call()
            .partition("other")
            .bearer(&platform.admin_token)
            .send()
            .expect(403);
    }
    assert_eq!(
        sidecar
            .call_on_users("DELETE", "")
            .send()
            .expect(405)
            .header("allow"),
        "GET, POST"
    );
    sidecar.get("ana").expect(200);
}
