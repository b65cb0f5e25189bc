//! Validation of writes against `SIDECAR_SCHEMA_FILE`.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::error_locations;
use crate::support::*;

fn file_of(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

pub fn documented() -> NamedTempFile {
    file_of(&code_block_containing(
        "docs/managing.md",
        "additionalProperties",
    ))
}

#[test]
fn every_kind_of_write_must_meet_the_docs_schema_and_stored_records_need_not() {
    let (platform, redis, schema) = (Platform::start(), Redis::start(), documented());
    let settings = platform.settings().on(&redis.url());
    settings
        .start()
        .put("old", r#"{"user_detail": {"clearance": "1"}}"#)
        .expect(201);
    let sidecar = settings.set("SIDECAR_SCHEMA_FILE", schema.path()).start();
    sidecar.put_country("a", " no");
    for (detail, attribute) in [
        (json!({"country_code": "US", "clearance": "1"}), "clearance"),
        (json!({"country_code": "US", "clearance": 6}), "clearance"),
        (json!({"country_code": "US", "clearence": 1}), "clearence"),
        (json!({"country_code": null}), "country_code"),
    ] {
        let body = json!({"user_detail": detail}).to_string();
        for refused in [sidecar.put("a", &body), sidecar.patch("a", &body)] {
            assert_eq!(
                error_locations(refused),
                json!([["body", "user_detail", attribute]])
            );
        }
        let refused = sidecar.batch(json!({"users": [{"user_id": "a", "user_detail": detail}]}));
        assert_eq!(
            error_locations(refused),
            json!([["body", "users", 0, "user_detail", attribute]])
        );
    }
    sidecar
        .put(
            "a",
            r#"{"user_detail": {"country_code": "US", "clearance": 1e400}}"#,
        )
        .expect(422);
    let patched = sidecar
        .patch("a", r#"{"user_detail": {"clearance": 5}}"#)
        .expect(200);
    assert_eq!(
        patched.json()["user_detail"],
        json!({"country_code": "NO", "clearance": 5})
    );
    assert_eq!(
        sidecar.get("old").expect(200).json()["user_detail"]["clearance"],
        "1"
    );
}

#[test]
fn a_schema_that_cannot_be_used_stops_the_start_and_nothing_is_fetched() {
    let platform = Platform::start();
    let (server, other) = (
        Mock::start(None, |_| json_response(200, &json!({}))),
        file_of("{}"),
    );
    let reference = |target: String| json!({"$ref": target}).to_string();
    for (text, reason) in [
        ("type: object".into(), "not JSON"),
        (r#"{"type": "text"}"#.into(), "not a JSON Schema"),
        (
            r#"{"$schema": "http://json-schema.org/draft-07/schema#"}"#.into(),
            "2020-12",
        ),
        (r#"{"clearance": {"type": "integer"}}"#.into(), "go inside"),
        (reference(server.url.clone()), "nothing is fetched"),
        (
            reference(format!("file://{}", other.path().display())),
            "nothing is fetched",
        ),
        (reference("#/$defs/missing".into()), "nothing is fetched"),
    ] {
        let schema = file_of(&text);
        let settings = platform
            .settings()
            .set("SIDECAR_SCHEMA_FILE", schema.path());
        assert_output(
            settings.run("serve", &[]),
            1,
            &["SIDECAR_SCHEMA_FILE", reason],
        );
    }
    assert!(server.requests().is_empty());
}

#[test]
fn a_schema_may_refer_to_itself() {
    let platform = Platform::start();
    let deep: Value = (0..30).fold(json!({}), |inner, _| json!({"a": inner}));
    for text in [
        r##"{"$ref": "#"}"##,
        r##"{"type": "object", "additionalProperties": {"$ref": "#"}}"##,
    ] {
        let schema = file_of(text);
        let sidecar = platform
            .settings()
            .set("SIDECAR_SCHEMA_FILE", schema.path())
            .start();
        sidecar
            .put("a", json!({"user_detail": deep}).to_string())
            .expect(201);
    }
}

#[test]
fn an_error_is_located_by_the_exact_name_of_its_attribute() {
    let (platform, schema) = (
        Platform::start(),
        file_of(r#"{"additionalProperties": {"items": false}}"#),
    );
    let sidecar = platform
        .settings()
        .set("SIDECAR_SCHEMA_FILE", schema.path())
        .start();
    for name in ["007", "a/~1"] {
        let refused = sidecar.put("a", json!({"user_detail": {name: [1]}}).to_string());
        assert_eq!(
            error_locations(refused),
            json!([["body", "user_detail", name, 0]])
        );
    }
}

#[test]
fn the_schema_is_served_if_there_is_one() {
    let (platform, schema) = (Platform::start(), documented());
    let get = |settings: Settings| settings.start().call_on_users("GET", "/schema").send();
    let text = get(platform.settings()).expect(404).text();
    assert!(text.contains("SIDECAR_SCHEMA_FILE"), "{text}");
    let served = get(platform
        .settings()
        .set("SIDECAR_SCHEMA_FILE", schema.path()));
    let in_file: Value = serde_json::from_reader(schema.reopen().unwrap()).unwrap();
    assert_eq!(served.expect(200).json(), in_file);
}
