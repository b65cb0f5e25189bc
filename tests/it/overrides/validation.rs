//! The rules and limits for an override's name and body.

use serde_json::json;

use super::{ANA, in_days, lasting, named, names, set, suspension};
use crate::{
    managing::{error_locations, schema},
    support::*,
};

#[test]
fn a_bad_body_is_refused_with_its_field() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let past = "2020-01-01T00:00:00Z";
    for (fields, location) in [
        (json!({"user_detail": {}}), "user_detail"),
        (json!({"user_detail": null}), "user_detail"),
        (
            json!({"user_detail": {"country_code": "UK"}}),
            "user_detail",
        ),
        (json!({"user_detail": {"countryCode": null}}), "user_detail"),
        (json!({"until": in_days(1)}), "until"),
        (json!({"set_by": "someone else"}), "set_by"),
        (json!({"starts_at": "2999-01-01"}), "starts_at"),
        (json!({"starts_at": "2999-01-01T00:00:00"}), "starts_at"),
        (json!({"expires_at": 32_000_000_000_u64}), "expires_at"),
        (json!({"expires_at": past}), "expires_at"),
        (
            json!({"expires_at": in_days(1), "starts_at": in_days(2)}),
            "expires_at",
        ),
        (json!({"expires_at": in_days(1), "ttl": 60}), "ttl"),
        (json!({"starts_at": past, "ttl": 60}), "ttl"),
        (json!({"ttl": 0}), "ttl"),
        (json!({"reason": 1}), "reason"),
        (json!({"reason": "é".repeat(251)}), "reason"),
    ] {
        let mut body = suspension();
        let members = body.as_object_mut().unwrap();
        members.extend(fields.as_object().unwrap().clone());
        let locations = error_locations(set(&sidecar, "hold", &body));
        assert_eq!(locations[0][1], location, "{body}");
    }
    for body in ["", "[]", "{}", r#"{"user_detail": {"a": 1, "a": 2}}"#] {
        set(&sidecar, "hold", body).expect(422);
    }
    assert_eq!(names(&sidecar), json!([]));
}

#[test]
fn a_name_is_short_and_plain() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    for name in [
        "Trip",
        "a%20b",
        "a%2Fb",
        "%ff",
        "..",
        "a/",
        "",
        &"a".repeat(65),
    ] {
        set(&sidecar, name, suspension()).expect(400);
        sidecar.delete(&named(ANA, name)).expect(400);
    }
    let padded = sidecar.put(&named("ana%20", "hold"), suspension().to_string());
    padded.expect(400);
    set(&sidecar, &"az09._-a".repeat(8), suspension()).expect(201);
}

#[test]
fn the_schema_applies_apart_from_required() {
    let (platform, schema) = (Platform::start(), schema::documented());
    let settings = platform.settings();
    let sidecar = settings.set("SIDECAR_SCHEMA_FILE", schema.path()).start();
    for (attribute, value) in [
        ("clearance", json!(6)),
        ("suspended", json!("true")),
        ("suspnded", json!(true)),
        ("suspnded", json!(null)),
    ] {
        let refused = set(&sidecar, "hold", lasting(json!({attribute: value})));
        let expected = json!([["body", "user_detail", attribute]]);
        assert_eq!(error_locations(refused), expected);
    }
    set(&sidecar, "hold", suspension()).expect(201);
    let removals = json!({"clearance": null, "country_code": null});
    set(&sidecar, "removals", lasting(removals)).expect(201);
}

#[test]
fn a_user_has_at_most_32_overrides_of_64_kib_in_all() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let add = |name: &str, bytes| set(&sidecar, name, lasting(json!({name: "x".repeat(bytes)})));
    for number in 0..32 {
        add(&number.to_string(), 1).expect(201);
    }
    add("32", 1).expect(422);
    add("0", 40_000).expect(201);
    add("1", 30_000).expect(422);
    add("1", 70_000).expect(413);
    sidecar.delete(&named(ANA, "0")).expect(200);
    add("32", 30_000).expect(201);
}
