//! The old and new values, and the reason, in audit lines.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::{
    overrides::{ANA, lasting, named, set},
    support::*,
};

fn lines(sidecar: &Sidecar) -> Vec<Value> {
    sidecar.process.logged("target", "audit")
}

fn last_line(sidecar: &Sidecar) -> Value {
    lines(sidecar).pop().unwrap()
}

/// Returns `before`, `after` and `changed`, or nothing if the line has no values.
fn values(line: &Value) -> Value {
    let fields = ["before", "after", "changed"].iter();
    fields.filter_map(|name| line.get(name).cloned()).collect()
}

#[test]
fn every_kind_of_write_has_the_listed_values_and_no_others() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform
        .settings()
        .on(&redis.url())
        .set("SIDECAR_AUDIT_VALUES", "level, site")
        .set("SIDECAR_LOG_LEVEL", "trace")
        .start();
    let body = |level: u8| {
        let detail = json!({"level": level, "site": "a", "salary": format!("secret-{level}")});
        json!({"user_detail": detail, "ttl": 7200})
    };
    let entry = |level| {
        let mut entry = body(level);
        entry["user_id"] = ANA.into();
        entry
    };
    let shown = |level| json!({"level": level, "site": "a"});
    let created = |level| json!([null, shown(level), ["level", "site"]]);
    let changed = |from, to| json!([shown(from), shown(to), ["level"]]);
    let removed = |level| json!([shown(level), null, ["level", "site"]]);
    let check = |reply: TestResponse, expected: Value| {
        let line = last_line(&sidecar);
        assert_eq!(values(&line), expected, "{line} for {}", reply.text());
        if expected[1].is_object() {
            let expiry = humantime::parse_rfc3339(line["expires_at"].as_str().unwrap());
            let left = expiry.unwrap().duration_since(SystemTime::now()).unwrap();
            assert!(left.abs_diff(Duration::from_secs(7200)).as_secs() < 600);
        }
    };

    check(sidecar.put(ANA, body(1).to_string()), created(1));
    check(sidecar.put(ANA, body(2).to_string()), changed(1, 2));
    let keeps_expiry = lasting(json!({"level": 3})).to_string();
    check(sidecar.patch(ANA, keeps_expiry), changed(2, 3));
    check(sidecar.batch(json!({"users": [entry(4)]})), changed(3, 4));
    check(sidecar.batch(json!({"patch": [entry(5)]})), changed(4, 5));
    let unlisted = lasting(json!({"salary": "secret-raise"})).to_string();
    check(
        sidecar.patch(ANA, unlisted),
        json!([shown(5), shown(5), []]),
    );
    check(sidecar.get(ANA), json!([]));
    let refused = sidecar.as_admin("PUT", ANA).header("if-none-match", "*");
    check(refused.body(body(6).to_string()).send(), json!([]));
    check(sidecar.delete(ANA), removed(5));
    check(sidecar.batch(json!({"patch": [entry(6)]})), created(6));
    check(sidecar.batch(json!({"delete": [ANA]})), removed(6));

    check(set(&sidecar, "grant?dry_run=true", body(1)), json!([]));
    check(set(&sidecar, "grant", body(1)), created(1));
    check(set(&sidecar, "grant", body(2)), changed(1, 2));
    check(set(&sidecar, "overlap", body(3)), json!([]));
    check(sidecar.delete(&named(ANA, "grant")), removed(2));
    assert!(!sidecar.process.output().contains("secret-"));
}

#[test]
fn by_default_an_overrides_lines_have_its_name_dates_and_reason_but_no_value() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let (start, end) = ("2999-01-01T00:00:00Z", "2999-01-06T00:00:00Z");
    let body = json!({"user_detail": {"site": "secret-value"}, "reason": "Conference",
        "starts_at": start, "expires_at": end});
    set(&sidecar, "trip", body).expect(201);
    sidecar.delete(&named(ANA, "trip")).expect(200);
    let fields = [
        "action",
        "user",
        "override",
        "attributes",
        "starts_at",
        "expires_at",
        "reason",
    ];
    let summary = |line: &Value| json!(fields.map(|name| &line[name]));
    assert_eq!(
        lines(&sidecar).iter().map(summary).collect::<Value>(),
        json!([
            [
                "override_write",
                ANA,
                "trip",
                ["site"],
                start,
                end,
                "Conference"
            ],
            ["override_delete", ANA, "trip", ["site"], start, end, null]
        ])
    );
    assert!(!sidecar.process.output().contains("secret-"));
}

#[test]
fn before_is_what_was_replaced_when_pods_race() {
    const WRITES: usize = 40;
    let (platform, redis) = (Platform::start(), Redis::start());
    let settings = platform.settings().on(&redis.url());
    let settings = settings.set("SIDECAR_AUDIT_VALUES", "*");
    let pods = [settings.start(), settings.start()];
    std::thread::scope(|scope| {
        for (index, pod) in pods.iter().chain(&pods).enumerate() {
            scope.spawn(move || {
                for step in 0..WRITES {
                    let body = json!({"user_id": ANA, "user_detail": {"write": [index, step]}});
                    let reply = match step % 3 {
                        0 => pod.put(ANA, body.to_string()),
                        1 => pod.batch(json!({"users": [body]})),
                        _ => pod.batch(json!({"patch": [body]})),
                    };
                    assert!(reply.status < 300, "{}", reply.text());
                }
            });
        }
    });

    let mut merged: Vec<_> = pods.iter().flat_map(lines).collect();
    assert_eq!(merged.len(), 4 * WRITES);
    merged.sort_by_key(|line| humantime::parse_rfc3339(line["changed_at"].as_str().unwrap()).ok());
    let mut current = &Value::Null;
    for line in &merged {
        assert_eq!(&line["before"], current);
        current = &line["after"];
    }
    eventually("the last value is the stored one", || {
        pods[0].get(ANA).json()["user_detail"] == *current
    });
}

#[test]
fn no_value_or_reason_makes_a_line_too_long() {
    let platform = Platform::start();
    // Each of these characters is written as an escape of six bytes.
    let id = format!("a{}a", "\u{ad}".repeat(255));
    let token = platform.token(&id);
    platform.add_member(&token, PARTITION, &id, &[ADMIN_GROUP]);
    let sidecar = platform.settings().set("SIDECAR_AUDIT_VALUES", "a").start();
    let user = id.replace('\u{ad}', "%C2%AD");
    for (length, is_omitted) in [(500, false), (500, false), (5000, true)] {
        let mut detail: Value = (0..2000).map(|it| (format!("name{it}"), 0)).collect();
        detail["a"] = "\u{ad}".repeat(length).into();
        let body = json!({"user_detail": detail, "reason": "\u{1}".repeat(500)});
        let put = |path: &str| {
            let request = sidecar.call_on("PUT", path).bearer(&token);
            let request = request.header("correlation-id", "\"".repeat(256));
            request.partition(PARTITION).body(body.to_string())
        };
        for request in [
            put(&user).header("x-change-reason", "\u{ad}".repeat(250)),
            put(&named(&user, &"n".repeat(64))),
        ] {
            request.send().expect(201);
            let line = last_line(&sidecar);
            assert_eq!(line["values_omitted"] == true, is_omitted);
            assert_eq!(line.get("after").is_none(), is_omitted);
        }
    }
    let longest = sidecar.process.output().lines().map(str::len).max();
    assert!(longest < Some(16 * 1024), "{longest:?}");
}

#[test]
fn an_unreadable_record_can_still_be_replaced_or_deleted() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let settings = platform.settings().on(&redis.url());
    let sidecar = settings.set("SIDECAR_AUDIT_VALUES", "*").start();
    let body = json!({"user_id": ANA, "user_detail": {}});
    let repairs: [&dyn Fn() -> TestResponse; 4] = [
        &|| sidecar.put(ANA, body.to_string()),
        &|| sidecar.delete(ANA),
        &|| sidecar.batch(json!({"users": [body]})),
        &|| sidecar.batch(json!({"delete": [ANA]})),
    ];
    for repair in repairs {
        redis.cli(&["SET", &stored_key(ANA), "damaged"]);
        assert!(repair().status < 300);
        assert_eq!(values(&last_line(&sidecar)), json!([]));
        assert!(!redis.cli(&["GET", &stored_key(ANA)]).contains("damaged"));
    }
}

#[test]
fn the_reason_is_in_each_line_of_a_call_and_a_bad_one_changes_nothing() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let (reason, header) = ("Søknad \"42\"", "x-change-reason");
    let body = r#"{"user_detail": {"a": 1}, "reason": "the override's own"}"#;
    let batch = json!({"delete": ["a"], "patch": [{"user_id": "b", "user_detail": {}}]});
    for request in [
        sidecar.as_admin("PUT", ANA).body(body),
        sidecar.as_admin("PATCH", ANA).body(body),
        sidecar.as_admin("DELETE", ANA),
        sidecar.as_admin("PUT", &named(ANA, "x")).body(body),
        sidecar.as_admin("DELETE", &named(ANA, "x")),
        sidecar.call_on_users("POST", "").body(batch.to_string()),
    ] {
        assert!(request.header(header, reason).send().status < 300);
    }
    assert_eq!(sidecar.process.logged("reason", reason).len(), 7);

    let empty = sidecar.as_admin("PUT", &named(ANA, "x")).header(header, "");
    empty.body(body).send().expect(201);
    assert_eq!(last_line(&sidecar)["reason"], "the override's own");
    for bad in [&[b'x'; 501][..], b"S\xf8knad"] {
        let put = sidecar.as_admin("PUT", ANA).header(header, bad);
        assert!(put.body(body).send().expect(400).text().contains(header));
    }
    sidecar.get(ANA).expect(404);
}
