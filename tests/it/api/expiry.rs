//! `expires_at`, and other fields that would limit when a record applies.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::support::*;

fn expiring_in(seconds: u64) -> String {
    let end = humantime::format_rfc3339(SystemTime::now() + Duration::from_secs(seconds));
    json!({"user_detail": {}, "ttl": 50_000, "expires_at": end.to_string()}).to_string()
}

#[test]
fn every_write_of_one_user_ends_at_expires_at_on_every_store() {
    let platform = Platform::start();
    let (redis, redis_6) = (Redis::start(), RedisVariant::REDIS_6.start(&[]));
    let dynamodb = DynamoDb::start();
    for settings in [
        platform.settings(),
        platform.settings().on(&redis.url()),
        platform.settings().on(&redis_6.url()),
        platform.settings().on_dynamodb(&dynamodb.endpoint()),
    ] {
        let sidecar = settings.start();
        for (method, user, header, seconds, status) in [
            ("PUT", "a", "x-plain", 2000, 201),
            ("PUT", "a", "if-match", 3000, 201),
            ("PUT", "new", "if-none-match", 4000, 201),
            ("PATCH", "a", "x-plain", 5000, 200),
        ] {
            let write = sidecar.as_admin(method, user).header(header, "*");
            write.body(expiring_in(seconds)).send().expect(status);
            let audited = sidecar.process.logged("target", "audit").pop().unwrap();
            for ttl in [&sidecar.get(user).json()["ttl"], &audited["ttl"]] {
                let ttl = ttl.as_u64().unwrap();
                assert!(
                    (seconds - 200..=seconds).contains(&ttl),
                    "{method} {header}: {ttl}"
                );
            }
        }
    }
}

#[test]
fn a_mirrored_write_gets_the_time_left_as_its_ttl() {
    let platform = Platform::start();
    let upstream = Mock::start(None, |_| json_response(201, &json!({})));
    let settings = platform
        .settings()
        .set("SIDECAR_UPSTREAM_URL", &upstream.url);
    let sidecar = settings.set("SIDECAR_MIRROR_WRITES", "true").start();
    sidecar.put("a", expiring_in(2000)).expect(201);
    let mirrored: Value = serde_json::from_slice(upstream.requests()[0].body()).unwrap();
    assert!((1800..2000).contains(&mirrored["ttl"].as_u64().unwrap()));
}

#[test]
fn a_time_limit_that_cannot_be_honoured_is_refused_and_changes_nothing() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country("a", "NO");
    let with = |key: &str, value: Value| json!({"user_id": "a", "user_detail": {"country_code": "US"}, key: value});
    let assert_refused = |reply: TestResponse, key: &str| {
        let reply = reply.expect(422).json();
        assert_eq!(
            reply["detail"][0]["loc"]
                .as_array()
                .unwrap()
                .last()
                .unwrap(),
            key
        );
    };
    for key in "not_before notBefore starts_at start-date valid_from validUntil expires expiry expires_in expiresAt ttl_seconds \
        valid_after valid_since valid_through valid_thru valid_till not_valid_before active_after active_to \
        available_from from to from_date to_date end end_on exp revoke_at deadline".split(' ') {
        let body = with(key, "2099-01-01T00:00:00Z".into());
        assert_refused(sidecar.put("a", body.to_string()), key);
        assert_refused(sidecar.patch("a", body.to_string()), key);
        assert_refused(sidecar.batch(json!({"users": [body]})), key);
    }
    for (key, value) in [
        ("exp", json!(4_000_000_000_u64)),
        ("not_before", json!("Monday")),
        ("expires", json!("tomorrow")),
        ("starts_on", json!("Monday")),
        ("duration", json!("PT5M")),
        ("start_date", json!([2099, 1, 4])),
        ("starts_at", json!({})),
    ] {
        assert_refused(sidecar.put("a", with(key, value).to_string()), key);
    }
    for end in ["2001-01-01T00:00:00Z", "tomorrow"] {
        let body = with("expires_at", end.into()).to_string();
        assert_refused(sidecar.put("a", &body), "expires_at");
        assert_refused(sidecar.patch("a", &body), "expires_at");
    }
    assert_eq!(sidecar.get("a").country(), "NO");

    for (key, value) in [
        ("starts_at", Value::Null),
        ("expires_at", Value::Null),
        ("updated_at", "2001-01-01T00:00:00Z".into()),
        ("validated_by", "hr".into()),
        ("activated_by", "hr".into()),
        ("started_by", 1042.into()),
        ("expired", false.into()),
        ("effective", json!({"role": "x"})),
        ("from", "hr2@example.com".into()),
        ("revoke_reason", "INC-42".into()),
        ("total", 3.into()),
        ("experience", 3.into()),
        ("active_tokens", 3.into()),
    ] {
        sidecar.put("a", with(key, value).to_string()).expect(201);
    }
}
