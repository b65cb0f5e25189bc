//! What OPA and admins read for a user who has overrides.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::{ANA, effective, in_days, lasting, named, names, rfc3339, set, suspension};
use crate::support::*;

/// Reads before, during and after a short override. Returns how many answers were wrong, or `None`
/// if the machine was too slow to read in all three periods.
fn wrong_answers_around_an_override(sidecar: &Sidecar, token: &str) -> Option<usize> {
    let start = SystemTime::now() + Duration::from_secs(1);
    let end = start + Duration::from_secs(1);
    let mut body = lasting(json!({"country_code": "FR"}));
    body["starts_at"] = rfc3339(start).into();
    body["expires_at"] = rfc3339(end).into();
    (set(sidecar, "trip", body).status == 201).then_some(())?;

    let period = |time| usize::from(time >= start) + usize::from(time >= end);
    let (mut seen, mut wrong) = ([false; 3], 0);
    eventually("the override has ended", || {
        let sent = period(SystemTime::now());
        let country = sidecar.read_own(token).country();
        if period(SystemTime::now()) == sent {
            seen[sent] = true;
            wrong += usize::from(country != ["NO", "FR", "NO"][sent]);
        }
        seen[2]
    });
    (seen == [true; 3]).then_some(wrong)
}

#[test]
fn an_override_starts_and_ends_at_its_instant_from_a_warm_cache() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let settings = platform.settings().on(&redis.url());
    let settings = settings.set("SIDECAR_MAX_STALENESS", "30m");
    let token = platform.token(ANA);
    for safeguard_off in ["", "override-dates"] {
        let settings = settings.clone();
        let sidecar = settings
            .set("SIDECAR_DEBUG_SAFEGUARD_OFF", safeguard_off)
            .start();
        sidecar.wait_for_cache_mode("tracking");
        sidecar.put_country(ANA, "NO");
        let mut wrong = None;
        eventually("each period has a read", || {
            wrong = wrong_answers_around_an_override(&sidecar, &token);
            wrong.is_some()
        });
        assert_eq!(wrong == Some(0), safeguard_off.is_empty(), "{wrong:?}");
        assert!(sidecar.metric(r#"cache_lookups_total{result="hit"}"#) > Some(0.0));
        assert_eq!(names(&sidecar), json!([]));
        sidecar.delete(&named(ANA, "trip")).expect(404);
    }
}

#[test]
fn top_level_attributes_are_replaced_null_removes_one_and_numbers_keep_their_digits() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let record = r#"{"user_detail": {"country_code": "NO", "site": {"a": 1}, "id": 1.10}}"#;
    sidecar.put(ANA, record).expect(201);
    let big = r#""big":123456789012345678901234567890.0"#;
    let changes = format!(r#""country_code": null, "site": {{"b": null}}, "absent": null, {big}"#);
    let stored = set(
        &sidecar,
        "x",
        format!(r#"{{"user_detail": {{{changes}}}}}"#),
    )
    .expect(201);

    let own = sidecar.read_own(&platform.token(ANA)).expect(200);
    let expected = format!(r#"{{"user_detail":{{"site":{{"b":null}},"id":1.10,{big}}},"ttl":"#);
    assert!(own.text().starts_with(&expected), "{}", own.text());
    assert_eq!(own.json().as_object().unwrap().len(), 2);
    for reply in [
        stored,
        sidecar.get(ANA),
        sidecar.get(&format!("{ANA}/overrides")),
        sidecar.call_on_users("GET", "/overrides").send(),
    ] {
        assert!(reply.text().contains(big), "{}", reply.text());
    }
}

#[test]
fn an_override_never_creates_a_record() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    set(&sidecar, "grant", lasting(json!({"country_code": "US"}))).expect(201);
    for reply in [
        sidecar.read_own(&platform.token(ANA)),
        sidecar.get(ANA),
        sidecar.patch(ANA, suspension().to_string()),
        sidecar.delete(ANA),
    ] {
        assert_eq!(reply.expect(404).json()["code"], "no_record");
    }
    assert!(sidecar.list().is_empty());
    assert_eq!(names(&sidecar), json!(["grant"]));
}

#[test]
fn an_admin_gets_the_stored_record_and_can_send_the_reply_back() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let stored = json!({"country_code": "NO", "clearance": 1});
    sidecar.put(ANA, lasting(stored.clone()).to_string());
    let before = sidecar.get(ANA).expect(200);
    assert_eq!(before.json().as_object().unwrap().len(), 2);

    // In the reply, this is nested more deeply than a request may be.
    let deep = (0..30).fold(json!(1), |inner, _| json!([inner]));
    let later = json!({"user_detail": {"deep": deep}, "starts_at": in_days(1)});
    set(&sidecar, "later", later).expect(201);
    set(&sidecar, "now", lasting(json!({"clearance": 3}))).expect(201);
    let reply = sidecar.get(ANA).expect(200);
    let (body, tag) = (reply.json(), reply.header("etag"));
    assert_eq!(
        (&body["user_detail"], tag),
        (&stored, before.header("etag"))
    );
    assert_eq!(body["effective"], effective(&platform, &sidecar));
    assert_eq!(
        body["effective"],
        json!({"country_code": "NO", "clearance": 3})
    );
    assert_eq!(body["overrides"].as_array().unwrap().len(), 2);
    assert_eq!(sidecar.list()[ANA]["user_detail"], stored);

    let put = sidecar.as_admin("PUT", ANA).header("if-match", tag);
    put.body(&reply.body).send().expect(201);
    sidecar.delete(&named(ANA, "now")).expect(200);
    assert_eq!(effective(&platform, &sidecar), stored);
}

#[test]
fn the_lists_say_who_set_each_and_keep_partitions_apart() {
    let platform = Platform::start();
    platform.add_member(&platform.admin_token, "other", ADMIN, &[ADMIN_GROUP]);
    let sidecar = platform.settings().start();
    let list = |partition| {
        let request = sidecar.call("GET", &format!("{USERS_PATH}/overrides"));
        let request = request.bearer(&platform.admin_token).partition(partition);
        request.send().expect(200).json()
    };
    assert_eq!(list(PARTITION), json!({"overrides": [], "count": 0}));

    let body = json!({"user_detail": {"country_code": " fr"}, "reason": "Conférence",
        "starts_at": "2999-01-01T01:00:00+01:00", "ttl": 3600});
    let reply = sidecar.put(&named("Ana%40Example.com", "trip"), body.to_string());
    let stored = reply.expect(201).json()["override"].take();
    let mut expected = json!({"name": "trip", "user_detail": {"country_code": "FR"},
        "starts_at": "2999-01-01T00:00:00Z", "expires_at": "2999-01-01T01:00:00Z",
        "reason": "Conférence", "set_by": ADMIN, "set_at": stored["set_at"]});
    assert_eq!(stored, expected);
    assert!(stored["set_at"].as_str() < Some(&in_days(1)));
    let of_user = sidecar.get(&format!("{ANA}/overrides")).json();
    assert_eq!(of_user, json!({"overrides": [expected]}));
    expected["user_id"] = ANA.into();
    assert_eq!(
        list(PARTITION),
        json!({"overrides": [expected], "count": 1})
    );

    let in_other = |path: &str, body: Value| {
        let put = sidecar.call_on("PUT", path).bearer(&platform.admin_token);
        put.partition("other").body(body.to_string()).send()
    };
    in_other(&named("bo", "hold"), suspension()).expect(201);
    in_other(ANA, lasting(json!({}))).expect(201);
    set(&sidecar, "hold", suspension()).expect(201);
    let own = sidecar.call("GET", USER_PATH).bearer(&platform.token(ANA));
    assert_eq!(
        own.partition("other").send().json()["user_detail"],
        json!({})
    );
    assert_eq!(list("other")["count"], 1);
    assert_eq!(list(PARTITION)["count"], 2);
}

#[test]
fn unreadable_overrides_give_503_and_never_the_bare_record() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let settings = platform.settings().on(&redis.url());
    let sidecar = settings.set("SIDECAR_MAX_STALENESS", "0s").start();
    let key = format!("user-details::overrides:{PARTITION}:{ANA}");
    set(&sidecar, "hold", suspension()).expect(201);
    let valid = redis.cli(&["GET", &key]);
    for damage in [
        ["SET", &key, "not JSON"],
        ["SET", &key, &valid.replace("set_by", "by")],
        ["SET", &key, &valid.replace(r#"{"suspended":true}"#, "1")],
        ["SADD", &key, "another type"],
    ] {
        sidecar.put_country(ANA, "NO");
        redis.cli(&["DEL", &key]);
        redis.cli(&damage);
        for reply in [
            sidecar.read_own(&platform.token(ANA)),
            sidecar.get(ANA),
            sidecar.get(&format!("{ANA}/overrides")),
            set(&sidecar, "hold", suspension()),
        ] {
            let text = reply.expect(503).text();
            assert!(text.contains("overrides cannot be used"), "{text}");
        }
        let list = sidecar.call_on_users("GET", "/overrides").send().json();
        assert!(list["overrides"][0]["error"].is_string(), "{list}");
        let deleted = sidecar.delete(ANA).expect(200).json();
        assert_eq!(deleted.get("overrides_remaining"), Some(&Value::Null));
    }

    redis.cli(&["DEL", &key]);
    sidecar.put_country(ANA, "NO");
    assert_eq!(sidecar.read_own(&platform.token(ANA)).country(), "NO");
}
