//! `users import` of the override lines in an export.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::*;

const RECORD: &str = r#"{"user_id":"ana","user_detail":{"country_code":"NO"}}"#;

fn line(name: &str, changes: Value) -> String {
    let mut fields = json!({
        "name": name, "user_detail": {name: true}, "starts_at": null, "expires_at": null,
        "reason": "case 7", "set_by": "kim", "set_at": "2001-01-01T00:00:00Z",
    });
    fields
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    json!({"user_id": "ana", "override": fields}).to_string()
}

fn stored(cli: &UsersCli) -> Value {
    let list = cli.sidecar.call_on_users("GET", "/overrides").send();
    list.expect(200).json()["overrides"].take()
}

#[test]
fn overrides_are_written_before_any_record_and_ended_ones_are_skipped() {
    let cli = UsersCli::new();
    let file = [
        RECORD.into(),
        line("suspended", json!({})),
        line("over", json!({"expires_at": "2001-01-01T00:00:00Z"})),
        line(
            "trip",
            json!({"starts_at": "2099-01-01", "expires_at": "2099-01-05"}),
        ),
    ]
    .join("\n");
    let dry_run = cli.run_with_input(&["import", "-", "--dry-run"], &file);
    assert_eq!(
        dry_run.json()["overrides"],
        json!({"checked": 3, "written": 0, "skipped": 1})
    );
    assert_eq!(stored(&cli), json!([]));

    let writes = AtomicUsize::new(0);
    let gateway = cli.gateway_with(move || writes.fetch_add(1, SeqCst) < 1);
    cli.run_with_input(&["import", "-", "--url", &gateway.url], &file)
        .fails_with(&["the override on line 4", "safe to run it again"]);
    assert_eq!(cli.records(), json!({}));

    assert_eq!(
        cli.import(&file).json(),
        json!({"checked": 1, "written": 1, "skipped": 0, "overrides": {"checked": 3, "written": 2, "skipped": 1}})
    );
    assert_eq!(cli.records(), json!({"ana": {"country_code": "NO"}}));
    let overrides = stored(&cli);
    assert_eq!(overrides[0]["reason"], "case 7");
    assert_ne!(overrides[0]["set_by"], "kim");
    assert_eq!(overrides[1]["expires_at"], "2099-01-06T00:00:00Z");
}

#[test]
fn one_bad_override_stops_the_whole_import() {
    let cli = UsersCli::new();
    for (bad, message) in [
        (line("a", json!({})), "an earlier line has the override a"),
        (
            line("b", json!({"user_detail": {"a": 1}})),
            "the override a also sets",
        ),
        (
            line("b", json!({"user_detail": {"country_code": "UK"}})),
            "UK is not",
        ),
        (
            line("b", json!({"until": "2099-01-01"})),
            "unknown field `until`",
        ),
        (
            line("b", json!({"starts_at": "Monday"})),
            "starts_at: expected",
        ),
        (line("B", json!({})), "an override's name"),
        (
            line("b", json!({})).replacen('{', r#"{"ttl":60,"#, 1),
            "go inside it",
        ),
    ] {
        cli.import([RECORD, &line("a", json!({})), &bad].join("\n"))
            .fails_with(&["line 3: ", message, "nothing was written"]);
    }
    assert_eq!((cli.records(), stored(&cli)), (json!({}), json!([])));
}

#[test]
fn a_backup_cannot_replace_a_newer_override_and_names_those_that_it_brings_back() {
    let cli = UsersCli::new();
    let backup = [
        RECORD.into(),
        line("suspended", json!({"expires_at": "2099-01-01"})),
        line("grant", json!({})),
    ]
    .join("\n");
    cli.import(&backup).ok();
    assert!(!cli.import(&backup).ok().stderr.contains("gains"));
    cli.words("override set ana suspended suspended:bool=true")
        .ok();
    cli.words("override remove ana grant").ok();
    for args in [&["import", "-", "--dry-run"][..], &["import", "-"]] {
        cli.run_with_input(args, &backup)
            .fails_with(&["line 2: ", "set or imported later"]);
    }
    assert_eq!(stored(&cli)[0]["expires_at"], Value::Null);
    cli.import([RECORD, &line("grant", json!({}))].join("\n"))
        .notes(&["ana gains grant"]);
    cli.import(line(
        "suspended",
        json!({"expires_at": "2099-01-01", "set_at": null}),
    ))
    .notes(&["until it is removed, and gets suspended"]);
}

#[test]
fn notes_and_errors_point_to_the_commands_for_overrides() {
    let cli = UsersCli::new();
    cli.import(RECORD.replace(r#""NO""#, r#""NO","managed_by":"7""#))
        .ok();
    cli.import(line("suspended", json!({})))
        .notes(&["ana gains"]);
    let output = cli.import(cli.words("list").ok().stdout);
    assert!(!output.stderr.contains("managed_by"), "{output:?}");
    output.notes(&["1 user had overrides", "users export"]);
    cli.words("override set ana trip until=2027-01-05")
        .fails_with(&["--ttl, or --until for an override"]);
}
