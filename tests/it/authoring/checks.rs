//! `policy init` and `policy test`.

use super::*;

const ALLOW: &str = "default allow := false\nallow if user.country_code == \"US\"\n";

#[track_caller]
fn assert_fault(author: &Author, finding: &str) {
    let output = author.run("test policies");
    let is_named = output.stdout.contains("FAULT") && output.stdout.contains(finding);
    assert!(output.code == 1 && is_named, "{finding}: {output:?}");
}

#[test]
fn what_init_writes_passes_with_no_warning() {
    on_both_opas(|version| {
        let author = Author::start_with(version, TENANT, |settings| settings);
        author.run("init at:10").ok();
        let report = author.run("test at:10").ok().stdout;
        assert!(
            report.contains("PASS: 3/3") && !report.contains("warn"),
            "{report}"
        );
        let helper = author.read("at:10/userattributes.rego");
        assert!(helper.contains("\"http://127.0.0.1:8190/api/policy/v1/user\""));
        assert!(!helper.contains("opa.runtime"));
    });
}

#[test]
fn init_writes_nothing_if_one_of_its_files_exists() {
    let author = Author::start(OpaVersion::V1);
    fs::create_dir(author.path("mine")).unwrap();
    author.write("mine/dataauthz.rego", "mine");
    author
        .run("init mine")
        .fails_with(&["dataauthz.rego exists"]);
    assert_eq!(author.read("mine/dataauthz.rego"), "mine");
    assert_eq!(author.path("mine").read_dir().unwrap().count(), 1);
}

#[test]
fn a_rule_that_could_fail_open_or_is_not_valid_is_a_fault() {
    on_both_opas(|version| {
        let author = Author::start(version);
        author.write_rule("allow if not blocked\nblocked if user.country_code == \"KP\"");
        assert_fault(&author, "allows everyone while lookups fail");
        let with_default = |visible| format!("default visible := false\nvisible := {visible}");
        for (rules, finding) in [
            (
                r#"visible := {"id": {"any_of": user.tags}}"#.into(),
                "it has no default",
            ),
            (
                r#"visible[field] := {"any_of": user.tags} if field := "id""#.into(),
                "it has no default",
            ),
            (
                r#"visable := {"id": {"any_of": user.tags}}"#.into(),
                "Check its spelling",
            ),
            (
                with_default("true\nvisable := {\"id\": {\"any_of\": []}}"),
                "Check its spelling",
            ),
            // No example user has the attribute, so only the rule's text shows these two.
            (
                with_default(r#"{"tags": {"none_of": user.other}}"#),
                "tags is not a field",
            ),
            (
                with_default(r#"{"kind": {"all_of": user.other}}"#),
                "all_of is not an operator",
            ),
            (
                with_default(r#"{"id": {"any_of": user.country_code}}"#),
                "for the example user ana",
            ),
        ] {
            author.write_rule(&format!("{ALLOW}{rules}"));
            assert_fault(&author, finding);
        }
        author.write_rule(&format!(
            "{ALLOW}{}",
            with_default(r#"{"id": {"any_of": user.tags}}"#)
        ));
        author.run("test policies").ok();
        author.write_rule("allow := user.groups.any_of");
        author.run("test policies").ok();
    });
}

#[test]
fn a_failing_test_of_the_authors_is_a_fault() {
    let author = Author::start(OpaVersion::V1);
    let rule = author.read("policies/locationrestriction.rego");
    author.write(
        "policies/locationrestriction.rego",
        rule.replace("\tnot suspended\n", ""),
    );
    assert_fault(&author, "test_a_suspended_user_is_refused");
}

#[test]
fn fixed_modules_that_ignore_the_rule_are_a_fault() {
    let author = Author::start(OpaVersion::V0);
    for name in ["dataauthz", "searchfilter"] {
        let file = format!("policies/{name}.rego");
        let original = author.read(&file);
        for (folder, rule) in [("rego", "visible"), ("rego-by-record", "allow")] {
            author.write(
                &file,
                author.released(&format!("d0b52a6/{folder}/{name}.rego")),
            );
            assert_fault(
                &author,
                &format!("{name} ignores locationrestriction.{rule}"),
            );
        }
        author.write(&file, original);
    }
}

#[test]
fn a_hand_written_clause_with_an_empty_should_is_a_fault() {
    let author = Author::start(OpaVersion::V1);
    let clause = r#"clause := {"bool": {"should": [{"term": {"id": tag}} | tag := user.tags[_]]}}"#;
    author.write(
        "policies/searchfilter.rego",
        author.module("searchfilter", clause),
    );
    assert_fault(&author, "empty `should`");
}

#[test]
fn a_helper_that_leaves_search_without_a_clause_is_a_fault() {
    let author = Author::start(OpaVersion::V1);
    let helper = author.read("policies/userattributes.rego");
    author.write(
        "policies/userattributes.rego",
        helper.replace("state", "status"),
    );
    assert_fault(&author, "searches fail");
}

#[test]
fn what_is_probably_a_mistake_is_a_warning() {
    let author = Author::start(OpaVersion::V1);
    author.write("policies/data.json", r#"{"lists": {"open": true}}"#);
    author.write(
        "policies/deny.rego",
        author.module("locationrestriction.deny", ""),
    );
    author.write_rule(&format!(
        "{ALLOW}allow if {{ user; data.lists.open; input.operation; object.get(input, \"a\", 1) }}\n\
        default visible := true\nvisible := false if user.intern"
    ));
    let report = author.run("test policies").ok().stdout;
    for warning in [
        "the rule reads data.lists.open",
        "the rule reads input.operation",
        "the rule reads input\n",
        "no module refers to ./deny.rego",
        "its default is true",
    ] {
        assert!(report.contains(warning), "{warning}: {report}");
    }
}

#[test]
fn a_folder_that_cannot_be_used_gets_an_error_that_names_the_cause() {
    let author = Author::start(OpaVersion::V1);
    author
        .run("test nowhere")
        .fails_with(&["cannot read nowhere"]);
    fs::create_dir(author.path("empty")).unwrap();
    author
        .run("test empty")
        .fails_with(&["has no .rego file", "policy init"]);
    for (contents, cause) in [
        (
            &b"package osdu.partition.other.x"[..],
            "several partitions (north-sea, other)",
        ),
        (b"package x\nallow if {", "extra.rego:2: rego_parse_error"),
        (b"package x\nallow := missing(1)", "cannot compile"),
        (b"\xff\xfep\0", "save it as UTF-8"),
    ] {
        author.write("policies/extra.rego", contents);
        author.run("test policies").fails_with(&[cause]);
    }
    fs::remove_file(author.path("policies/extra.rego")).unwrap();
    author
        .run("preview policies --partition other")
        .fails_with(&["for the partition north-sea"]);

    let mut without_opa = author.with_environment(binary());
    without_opa
        .env_remove("OPA")
        .env("PATH", author.path("empty"));
    CliOutput::capture(without_opa.args(["policy", "test", "policies"]), b"")
        .fails_with(&["cannot run opa", "Install OPA"]);

    fs::remove_file(author.path("policies/searchfilter.rego")).unwrap();
    author
        .run("test policies")
        .fails_with(&["searchfilter is missing"]);
}
