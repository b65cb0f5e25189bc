//! Setting, replacing and removing overrides, and what writes to the record leave alone.

use serde_json::{Value, json};

use super::{ANA, effective, in_days, lasting, named, names, set, suspension};
use crate::support::*;

#[test]
fn an_override_outlives_every_write_to_the_record_and_its_expiry() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform.settings().on(&redis.url()).start();
    set(&sidecar, "hold", suspension()).expect(201);
    let lifted = json!({"user_id": ANA, "user_detail": {"suspended": false}});
    let put = || sidecar.put(ANA, lifted.to_string());
    let writes: [&dyn Fn() -> TestResponse; 7] = [
        &put,
        &|| sidecar.patch(ANA, r#"{"user_detail": {"suspended": null}}"#),
        &|| sidecar.batch(json!({"users": [lifted]})),
        &|| sidecar.batch(json!({"patch": [lifted]})),
        &|| {
            sidecar.delete(ANA).expect(200);
            put()
        },
        &|| {
            sidecar.batch(json!({"delete": [ANA]})).expect(200);
            put()
        },
        &|| {
            let short = r#"{"user_detail": {}, "ttl": 1}"#;
            sidecar.put(ANA, short).expect(201);
            eventually("the record expires", || {
                sidecar.read_own(&platform.token(ANA)).status == 404
            });
            put()
        },
    ];
    for write in writes {
        assert!(write().status < 300);
        assert_eq!(effective(&platform, &sidecar), json!({"suspended": true}));
    }
    let key = format!("user-details::overrides:{PARTITION}:{ANA}");
    assert_eq!(redis.cli(&["TTL", &key]).trim(), "-1");

    sidecar.delete(&named(ANA, "hold")).expect(200);
    assert_eq!(effective(&platform, &sidecar), json!({"suspended": false}));
    let again = sidecar.delete(&named(ANA, "hold")).expect(404);
    assert_eq!(again.json()["code"], "no_override");
}

#[test]
fn a_records_delete_says_how_many_overrides_remain() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let remaining = || {
        sidecar.put_country(ANA, "NO");
        let reply = sidecar.delete(ANA).expect(200).json();
        reply.get("overrides_remaining").cloned()
    };
    assert_eq!(remaining(), None);
    set(&sidecar, "hold", suspension()).expect(201);
    let future = json!({"user_detail": {"clearance": 3}, "starts_at": in_days(3)});
    set(&sidecar, "grant", future).expect(201);
    assert_eq!(remaining(), Some(json!(2)));
}

#[test]
fn two_overrides_of_one_attribute_may_not_overlap() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let trip = |attribute: &str, start: Option<u8>, end: Option<u8>| {
        let day = |day: Option<u8>| day.map(|day| format!("2999-01-0{day}T00:00:00Z"));
        json!({"user_detail": {attribute: null}, "starts_at": day(start), "expires_at": day(end)})
    };
    set(&sidecar, "first", trip("site", Some(3), Some(6))).expect(201);
    for (start, end, status) in [
        (Some(4), Some(5), 409),
        (Some(2), Some(7), 409),
        (Some(5), None, 409),
        (None, Some(4), 409),
        (None, None, 409),
        (None, Some(3), 201),
        (Some(6), None, 201),
    ] {
        let before = names(&sidecar);
        let reply = set(&sidecar, "second", trip("site", start, end)).expect(status);
        if status == 409 {
            assert!(reply.text().contains("first"), "{}", reply.text());
            assert_eq!(names(&sidecar), before);
        }
    }
    set(&sidecar, "escaped", r#"{"user_detail": {"s\u0069te": 1}}"#).expect(409);
    set(&sidecar, "third", trip("other", None, None)).expect(201);
    set(&sidecar, "first", trip("site", Some(2), Some(5))).expect(201);

    // A replacement that is refused leaves the old override in place.
    set(&sidecar, "first", trip("site", None, None)).expect(409);
    assert_eq!(names(&sidecar), json!(["first", "second", "third"]));
}

#[test]
fn an_end_may_be_far_in_the_future() {
    let (platform, redis) = (Platform::start(), Redis::start());
    for store in ["memory://", &redis.url()] {
        let sidecar = platform.settings().on(store).start();
        sidecar.put(ANA, lasting(json!({})).to_string()).expect(201);
        let mut body = suspension();
        body["expires_at"] = "9999-12-31T23:59:59-05:00".into();
        set(&sidecar, "hold", body).expect(201);
        assert_eq!(effective(&platform, &sidecar), json!({"suspended": true}));
    }
}

#[test]
fn a_dry_run_checks_everything_and_no_refusal_writes_a_key() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform.settings().on(&redis.url()).start();
    set(&sidecar, "hold?dry_run=true", suspension()).expect(200);
    set(&sidecar, "hold?dry_run=true", json!({})).expect(422);
    set(&sidecar, "hold?dryRun=true", suspension()).expect(400);
    let too_large = lasting(json!({"a": "x".repeat(65_500)}));
    set(&sidecar, "hold", too_large).expect(422);
    for (method, header) in [("PUT", "if-none-match"), ("DELETE", "if-match")] {
        let request = sidecar.as_admin(method, &named(ANA, "hold"));
        let request = request.header(header, "*").body(suspension().to_string());
        request.send().expect(400);
    }
    sidecar.delete(&named(ANA, "hold")).expect(404);
    assert_eq!(redis.cli(&["DBSIZE"]).trim(), "0");

    set(&sidecar, "hold", suspension()).expect(201);
    set(&sidecar, "other?dry_run=true", suspension()).expect(409);
    sidecar.delete(&named(ANA, "hold?dry_run=true")).expect(400);
    assert_eq!(names(&sidecar), json!(["hold"]));
}

#[test]
fn while_mirroring_overrides_apply_but_cannot_be_changed() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let upstream = Mock::start(None, |_| json_response(201, &Value::Null));
    let settings = platform.settings().on(&redis.url());
    set(&settings.start(), "hold", suspension()).expect(201);
    let sidecar = settings
        .set("SIDECAR_UPSTREAM_URL", &upstream.url)
        .set("SIDECAR_MIRROR_WRITES", "true")
        .start();
    set(&sidecar, "trip", lasting(json!({"site": 1}))).expect(409);
    sidecar.delete(&named(ANA, "hold")).expect(409);
    assert_eq!(names(&sidecar), json!(["hold"]));
    sidecar.put_country(ANA, "NO");
    assert_eq!(effective(&platform, &sidecar)["suspended"], true);
}
