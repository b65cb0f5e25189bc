//! Names that seem to limit when a record applies, in files and in arguments.

use serde_json::json;

use super::*;

#[test]
fn a_clear_name_needs_a_type_and_a_broad_one_gets_a_note() {
    let cli = UsersCli::new();
    let import = |name: &str| cli.import(format!("user_id,{name}\na,2099-01-01\n"));
    let put = |name: &str| cli.run(&["put", "a", &format!("{name}=2099-01-01")]);
    for write in [&import as &dyn Fn(&str) -> CliOutput, &put] {
        for name in ["not_before", "starts_at", "end_date", "Valid Until"] {
            write(name).fails_with(&[name, "or start later"]);
            write(&format!("{name}:text")).ok();
        }
        for name in ["start_date", "effective", "duration"] {
            write(name).notes(&[name, "does not limit"]);
            assert_eq!(cli.records(), json!({"a": {name: "2099-01-01"}}));
        }
    }
}

#[test]
fn a_json_key_is_refused_once_and_is_not_called_ignored() {
    let cli = UsersCli::new();
    for file in [
        json!({"user_id": "a", "user_detail": {}, "not_before": "2099-01-01"}),
        json!({"user_id": "a", "user_detail": {}, "expires": "tomorrow"}),
    ] {
        let output = cli.import(file.to_string());
        output.fails_with(&["line 1", "or start later"]);
        assert_eq!(output.stderr.lines().count(), 2, "{output:?}");
    }
    assert_eq!(cli.records(), json!({}));
}

#[test]
fn an_expiry_beside_a_list_of_users_is_refused() {
    let cli = UsersCli::new();
    for (key, value) in [
        ("ttl", json!(30)),
        ("expires_at", json!("2099-01-01T00:00:00Z")),
    ] {
        let file = json!({key: value, "users": [{"user_id": "a", "user_detail": {}}]});
        cli.import(file.to_string())
            .fails_with(&[key, "beside users"]);
    }
    assert_eq!(cli.records(), json!({}));
}

#[test]
fn an_expiry_among_json_attributes_gets_a_note() {
    let cli = UsersCli::new();
    let detail = json!({"ttl": 30, "expires_at": "2099-01-01T00:00:00Z"});
    cli.import(json!({"user_id": "a", "user_detail": detail}).to_string())
        .notes(&[
            "ttl is stored as an attribute",
            "expires_at is stored as an attribute",
        ]);
}
