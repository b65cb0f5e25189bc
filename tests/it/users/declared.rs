//! What a file for `import` or `sync` means: declared types, exact names and times.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::*;

#[test]
fn the_schema_gives_each_column_its_type() {
    let schema = tempfile::NamedTempFile::new().unwrap();
    let properties = json!({
        "ok": {"$ref": "#/$defs/flag"},
        "level": {"type": ["integer", "null"]},
        "grade": {"enum": [1, 2.5, null]},
        "badge": {"type": "string"},
        "end_date": {"type": "string"},
        "tags": {"type": "array"},
        "either": {"type": ["string", "integer"]},
    });
    let flag = json!({"anyOf": [{"type": "boolean"}, {"type": "null"}]});
    std::fs::write(
        &schema,
        json!({"properties": properties, "$defs": {"flag": flag}}).to_string(),
    )
    .unwrap();
    let cli = UsersCli::with(|settings| settings.set("SIDECAR_SCHEMA_FILE", schema.path()));
    let (import, sync) = (
        |file: &str| cli.import(file),
        |file: &str| cli.sync(file, ""),
    );
    for load in [&import as &dyn Fn(&str) -> CliOutput, &sync] {
        load("user_id,level,grade,badge,end_date,tags\na,3.0,2.5,12,2001-01-01,[1]\n").ok();
        let mut record = cli.records()["a"].take();
        record.as_object_mut().unwrap().remove("managed_by");
        assert_eq!(
            record,
            json!({"level": 3, "grade": 2.5, "badge": "12", "end_date": "2001-01-01", "tags": [1]})
        );

        let words = ["TRUE", "False", "t", "F", "Yes", "no", "Y", "n", "1", "0"];
        let rows = words.map(|word| format!("u{word},{word}\n"));
        load(&format!("user_id,ok\n{}", rows.concat())).ok();
        let records = cli.records();
        for (index, word) in words.iter().enumerate() {
            assert_eq!(
                records[format!("u{word}").to_lowercase()]["ok"],
                index % 2 == 0
            );
        }

        for (column, cell, message) in [
            ("ok", "maybe", "line 2: ok: maybe is not a boolean"),
            ("level", "1.000", "line 2: level: 1.000 is not an integer"),
            ("level", "NULL", "add --null 'NULL'"),
            ("grade", "true", "line 2: grade: true is not a number"),
            ("badge", "NULL", "add --null 'NULL'"),
            ("either", "3", "needs a type"),
        ] {
            load(&format!("user_id,{column}\nb,{cell}\n")).fails_with(&[message]);
        }
        assert_eq!(cli.records(), records);
        cli.clear();
    }
    sync(r#"{"user_id":"a","ok":"N","level":"3","badge":7}"#).ok();
    assert_eq!(
        cli.records()["a"],
        json!({"ok": false, "level": 3, "badge": "7", "managed_by": "hr"})
    );
}

#[test]
fn a_json_string_gives_any_id_and_any_name_exactly() {
    let cli = UsersCli::new();
    let file = r#"user_id:json,"""=A b"":json","""ttl"":json", -n:json,ttl
"""=1, total""",1,2, -3,60
plain,,,,
"#;
    cli.import(file).ok();
    assert_eq!(
        cli.records(),
        json!({"=1, total": {"=A b": 1, "ttl": 2, "-n": -3}, "plain": {}})
    );
}

#[test]
fn a_time_is_a_duration_a_date_or_rfc_3339_everywhere() {
    let cli = UsersCli::new();
    let later =
        humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(5 * 86_400))
            .to_string();
    let date = &later[..10];
    let start_of_day = humantime::parse_rfc3339(&format!("{date}T00:00:00Z")).unwrap();
    for (time, expected) in [
        ("1.25h", SystemTime::now() + Duration::from_secs(4500)),
        (date, start_of_day + Duration::from_secs(86_400)),
        (&later, humantime::parse_rfc3339(&later).unwrap()),
    ] {
        let entry =
            |key: &str| json!({"user_id": format!("json-{key}"), "user_detail": {}, key: time});
        cli.import(format!("{}\n{}", entry("ttl"), entry("expires_at")))
            .ok();
        cli.import(format!("user_id,ttl,expires_at\na,{time},\nb,,{time}\n"))
            .ok();
        cli.run_with_input(&["import", "-", "--ttl", time], "user_id\nc\n")
            .ok();
        cli.run_with_input(
            &["sync", "-", "--source", "hr", "--ttl", time],
            "user_id\nd\n",
        )
        .ok();
        let list = cli.sidecar.list();
        assert_eq!(list.len(), 6);
        for entry in list.values() {
            let end = humantime::parse_rfc3339(entry["expires_at"].as_str().unwrap()).unwrap();
            let difference = end
                .duration_since(expected)
                .unwrap_or_else(|it| it.duration());
            assert!(difference.as_secs() < 600, "{time}: {entry}");
        }
    }
    cli.run_with_input(&["import", "-", "--ttl", "600"], "user_id\nc\n")
        .ok();
    for time in ["2001-01-01", "2099-01-01", "0", "15M"] {
        assert_eq!(cli.run(&["import", "-", "--ttl", time]).code, 2);
    }
}
