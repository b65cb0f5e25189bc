//! PATCH and conditional requests.

use proptest::{
    prelude::*,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use serde_json::{Value, json};

use super::{attributes_for_body_size, error_locations};
use crate::{stores::country, support::*};

#[test]
fn a_merge_agrees_with_another_implementation_of_rfc_7396() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let object = |value: BoxedStrategy<Value>| {
        prop::collection::btree_map("[ab\"é]", value, 0..4).prop_map(|it| json!(it))
    };
    let leaf = prop_oneof![
        Just(json!(null)),
        Just(json!("{")),
        (0..3).prop_map(Value::from)
    ];
    let value = leaf.prop_recursive(3, 12, 3, move |inner| {
        prop_oneof![
            object(inner.clone()),
            prop::collection::vec(inner, 0..2).prop_map(Value::from)
        ]
    });
    let pair = (object(value.clone().boxed()), object(value.boxed()));
    let config = Config {
        cases: 200,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let agrees = runner.run(&pair, |(mut detail, patch)| {
        sidecar
            .put("a", json!({"user_detail": detail}).to_string())
            .expect(201);
        let reply = sidecar.patch("a", json!({"user_detail": patch}).to_string());
        json_patch::merge(&mut detail, &patch);
        prop_assert_eq!(&reply.expect(200).json()["user_detail"], &detail);
        Ok(())
    });
    agrees.unwrap();
}

#[test]
fn the_merged_record_must_meet_the_rules_and_limits_of_a_put() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let patch = |detail: Value| sidecar.patch("a", json!({"user_detail": detail}).to_string());
    let almost_full = attributes_for_body_size((256 << 10) - r#","b":1"#.len());
    sidecar
        .put("a", json!({"user_detail": almost_full}).to_string())
        .expect(201);
    assert_eq!(
        error_locations(patch(json!({"b": 10}))),
        json!([["body", "user_detail"]])
    );
    patch(json!({"b": 1})).expect(200);
    patch(json!({"a": null, "b": null})).expect(200);
    patch(attributes_for_body_size(256 << 10)).expect(200);
    let unsent = sidecar
        .as_admin("PATCH", "a")
        .header("expect", "100-continue");
    unsent
        .header("content-length", ((256 << 10) + 1).to_string())
        .send()
        .expect(413);

    let nested = |levels| (1..levels).fold(json!(1), |inner, _| json!({"a": inner}));
    patch(nested(32)).expect(200);
    for bad in [
        nested(33),
        json!({"country_code": "UK"}),
        json!({"countryCode": "US"}),
        json!(null),
        json!([]),
    ] {
        patch(bad).expect(422);
    }
    assert_eq!(sidecar.get("a").json()["user_detail"], nested(32));
    sidecar.patch("a%20", country("US")).expect(400);
}

#[test]
fn a_condition_is_checked_against_the_store_and_not_the_cache() {
    let (platform, dynamodb) = (Platform::start(), DynamoDb::start());
    let settings = platform.settings().on_dynamodb(&dynamodb.endpoint());
    let [stale, other] =
        [(); 2].map(|()| settings.clone().set("SIDECAR_MAX_STALENESS", "1h").start());
    stale.put_country("a", "US");
    let old = stale.get("a");
    let new = other.put("a", country("NO"));
    assert_eq!(stale.get("a").country(), "US");
    let delete = |read: &TestResponse| {
        stale
            .as_admin("DELETE", "a")
            .header("if-match", read.header("etag"))
            .send()
    };
    delete(&old).expect(412);
    assert_eq!(stale.get("a").country(), "NO");
    delete(&new).expect(200);
}

#[test]
fn a_condition_that_is_mangled_or_unknown_changes_nothing() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let tag = sidecar.put("a", country("US")).header("etag").to_owned();
    let send = |method, name, value: &str| {
        sidecar
            .as_admin(method, "a")
            .header(name, value)
            .body(country("CA"))
            .send()
    };
    for mangled in [tag.trim_matches('"'), &format!("W/{tag}"), ""] {
        assert!(
            send("PUT", "if-match", mangled)
                .expect(412)
                .text()
                .contains("with its quotes")
        );
    }
    for (method, value) in [("PUT", &*tag), ("PATCH", "*"), ("DELETE", "*")] {
        send(method, "if-none-match", value).expect(400);
    }
    assert_eq!(sidecar.get("a").country(), "US");
    assert_eq!(
        sidecar
            .read_own(&platform.token("a"))
            .expect(200)
            .header("etag"),
        ""
    );
}

#[test]
fn an_unreadable_record_is_not_patched() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform.settings().on(&redis.url()).start();
    let forever = r#"{"v":1,"user_detail":{}}"#;
    redis.ok(&format!("SET {} {forever}", stored_key("a")));
    assert!(
        sidecar
            .patch("a", country("US"))
            .expect(503)
            .text()
            .contains("no expiry")
    );
    assert_eq!(redis.cli(&["GET", &stored_key("a")]), forever);
}

#[test]
fn a_patch_with_a_key_that_would_have_no_effect_is_refused() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country("a", "US");
    for body in [
        r#"{"user_detail": {"countryCode": null}}"#,
        r#"{"user_detail": {}, "expires_at": "2001-01-01T00:00:00Z"}"#,
        r#"{"user_detail": {"country_code": null, "$serde_json::private::RawValue": 1}}"#,
    ] {
        sidecar.patch("a", body).expect(422);
    }
    assert_eq!(sidecar.get("a").country(), "US");
}
