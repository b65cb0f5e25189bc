//! `policy explain` and `policy preview`.

use super::*;

const BY_TAG: &str = r#"
default allow := false
allow if user.country_code != "KP"
reason := "Not from there" if user.country_code == "KP"
default visible := false
visible := {"legal.legaltags": {"none_of": user.tags, "any_of": {"<ø>", "b"}}, "id": {"none_of": []}}
"#;

/// The users differ in their verdict, or only in the strings of their conditions.
fn users() -> Value {
    json!({
        "ana": {"country_code": "US", "tags": ["z", "a", "é", "a"]},
        "bo": {"country_code": "US", "tags": []},
        "cy": {"country_code": "NO", "tags": ["x\"$"]},
        "di": {"country_code": "KP", "tags": []},
        "ed": {"country_code": "US"},
        "flo": {"country_code": "US", "tags": "a"},
        "gus": {"country_code": "US", "tags": ["a", 1]},
    })
}

#[test]
fn explain_and_preview_say_what_opa_decides_with_the_users_own_token() {
    on_both_opas(|version| {
        let author = Author::start(version);
        author.write_rule(BY_TAG);
        author.put(users());
        let opa = version.start(free_port(), "", &[author.path("policies")]);
        let preview = author.run("preview policies").json();
        let counts = ["allowed", "refused", "failed"].map(|name| &preview[name]);
        assert_eq!(counts, [3, 2, 2]);
        let mut absent = preview["without_record"].clone();
        absent["user_id"] = "nobody".into();
        for previewed in preview["users"].as_array().unwrap().iter().chain([&absent]) {
            let user = previewed["user_id"].as_str().unwrap();
            let input = json!({"token": author.platform.token(user), "datapartitionid": TENANT});
            let decide = |rule| opa.decide(&format!("{TENANT}/{rule}"), &input);
            assert_eq!(previewed["filter"], decide("searchfilter/clause"), "{user}");
            assert_eq!(
                previewed["reason"],
                decide("dataauthz/country_errors")[0]["message"]
            );
            let mut explained = author.run(&format!("explain {user} policies")).json();
            let attributes = explained.as_object_mut().unwrap().remove("user_detail");
            assert_eq!(attributes.unwrap(), users()[user]);
            assert_eq!(explained, *previewed);
        }
    });
}

#[test]
fn a_preview_against_the_old_folder_shows_only_whom_the_edit_affects() {
    let author = Author::start(OpaVersion::V1);
    author.init("old");
    author.write_rule(BY_TAG);
    author.put(users());
    let changes = |old: &str| {
        let preview = author
            .run(&format!("preview policies --against {old}"))
            .json();
        let users = preview["users"].as_array().unwrap().iter();
        let users = users.map(|it| (it["user_id"].as_str().unwrap(), it["change"].clone()));
        (users.collect::<Value>(), preview["unchanged"].clone())
    };
    let expected = json!({
        "ana": "filter_changes", "bo": "filter_changes", "cy": "gains",
        "ed": "loses", "flo": "loses", "gus": "loses",
    });
    assert_eq!(changes("old"), (expected, json!(1)));

    // With an edited fixed module, every user is evaluated in full. The results must be the same.
    author.write(
        "old/locationrestriction.rego",
        author.read("policies/locationrestriction.rego"),
    );
    author.write(
        "old/searchfilter.rego",
        author.read("old/searchfilter.rego") + "# Edited.\n",
    );
    assert_eq!(changes("old"), (json!({}), json!(7)));

    for name in ["dataauthz", "searchfilter"] {
        let by_record = author.released(&format!("d0b52a6/rego-by-record/{name}.rego"));
        author.write(&format!("old/{name}.rego"), by_record);
    }
    assert_eq!(changes("old").0["di"], "loses");

    author.write(
        "old/searchfilter.rego",
        author.module("searchfilter", r#"clause := {"match_none": {}}"#),
    );
    assert_eq!(changes("old").0["flo"], "failed");
}

#[test]
fn a_rule_that_fails_for_one_user_among_many_names_that_user() {
    let author = Author::start(OpaVersion::V1);
    let users = (0..600).map(|n| (format!("user{n}"), json!({"a": true, "b": n == 555})));
    author.put(users.collect());
    // Storage evaluates `reason` for a hidden record, and Search the whole package for a refusal.
    for (allow, rule) in [(true, "reason"), (false, "other")] {
        author.write_rule(&format!(
            "allow := {allow}\n{rule} := \"a\" if user.a\n{rule} := \"b\" if user.b"
        ));
        for command in ["preview policies", "explain user555 policies"] {
            author
                .run(command)
                .fails_with(&["the rule fails for user555", "eval_conflict_error"]);
        }
    }
}

#[test]
fn a_wrong_address_or_a_token_without_the_right_is_an_error_and_not_a_verdict() {
    let author = Author::start(OpaVersion::V1);
    let elsewhere = Mock::start(None, |_| {
        json_response(404, &json!({"detail": "No such page"}))
    });
    author
        .run(&format!("explain ana policies --url {}", elsewhere.url))
        .fails_with(&["404"]);
    let token = author.platform.token("ana");
    author.platform.add_member(&token, TENANT, "ana", &[]);
    author.write("token.txt", token);
    author.run("explain ana policies").fails_with(&["403"]);
}

#[test]
fn a_terminal_gets_tables_with_control_characters_escaped() {
    let author = Author::start(OpaVersion::V1);
    author.write_rule("allow := user.ok\nreason := user.why");
    author.put(json!({"ana": {"ok": true}, "bo": {"ok": false, "why": "\u{1b}[2JLate"}}));
    let shown = |arguments| {
        on_terminal(&format!("policy {arguments} 2>/dev/null"), |it| {
            author.with_environment(it)
        })
    };
    let preview = shown("preview policies");
    let expected =
        "allowed: 1\n  1  sees every record\n     ana\nrefused: 1\n  1  \\u001b[2JLate\n     bo\n";
    assert!(preview.starts_with(expected), "{preview}");
    let explanation = shown("explain bo policies");
    let expected = "VERDICT        refused\nREASON         \\u001b[2JLate\n";
    assert!(explanation.contains(expected), "{explanation}");
}
