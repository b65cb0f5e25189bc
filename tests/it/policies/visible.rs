//! `visible` and `reason`: one rule gives the same OSDU records in Storage and Search, and each
//! refusal says why.

use super::*;

const BY_COUNTRY: &str = r#"
default visible := false
visible := {"legal.otherRelevantDataCountries": {"any_of": userattributes.user_detail.countries}}"#;

fn with_rule(rules: &str, scenario: impl Fn(Pod)) {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.load_rules("locationrestriction", rules);
        scenario(pod);
    });
}

#[test]
fn a_list_of_countries_shows_their_records_and_none_to_a_user_with_no_record() {
    with_rule(&format!("allow := true{BY_COUNTRY}"), |pod| {
        pod.assert_sees(&NOTHING);
        for (attributes, visible) in [
            (json!({"countries": ["CA", "NO"]}), &["border", "troll"][..]),
            (json!({"countries": []}), &[]),
            (json!({}), &[]),
        ] {
            pod.put(attributes);
            pod.assert_sees(visible);
        }
    });
}

#[test]
fn a_rule_on_tags_is_refused_by_both_services() {
    let rule = "allow := true\nvisible := {\"tags.country\": {\"none_of\": [\"NO\"]}}";
    with_rule(rule, |pod| {
        let cause = "tags.country is not a field that both Storage and Search have";
        pod.assert_storage_denies("403", cause);
        pod.assert_search_fails(503, cause);
        let counted = r#"search_clauses_total{clause="invalid"}"#;
        assert_eq!(pod.sidecar.metric(counted), Some(1.0));
    });
}

#[test]
fn what_is_wrong_with_visible_is_in_the_reply_and_not_in_the_log() {
    let pod = Pod::start(OpaVersion::V1, &STANDARD_MODULES);
    pod.load_rules(
        "locationrestriction",
        "allow := true\nvisible := userattributes.user_detail.filter",
    );
    pod.put(json!({"filter": {"hush": {"any_of": []}}}));
    pod.assert_search_fails(503, "hush is not a field");
    let log = || pod.sidecar.process.output();
    eventually("the refusal is logged", || {
        log().contains("`visible` is not valid")
    });
    assert!(!log().contains("hush"), "{}", log());
}

#[test]
fn a_suspended_user_sees_nothing_whatever_is_visible() {
    let allow = "allow := userattributes.user_detail.suspended == false";
    for visible in ["\nvisible := true", BY_COUNTRY] {
        with_rule(&format!("{allow}{visible}"), |pod| {
            pod.put(json!({"countries": ["US", "NO"], "suspended": false}));
            pod.assert_sees(&VIEWABLE);
            pod.put(json!({"countries": ["US", "NO"], "suspended": true}));
            pod.assert_sees(&NOTHING);
        });
    }
}

#[test]
fn none_of_excludes_non_ascii_text_in_the_c_locale() {
    let rule = "allow := true\nvisible := {\"id\": {\"none_of\": {\"Tromsø\", \"🛢\"}}}";
    with_rule(rule, |pod| {
        let index = ["Oslo", "Tromsø", "🛢"].map(|id| well(id, GROUPS[0], json!([])));
        let reply = pod.translate().expect(200).text();
        assert_eq!(found_by_search(&reply, &index), ["Oslo"]);
        assert_eq!(read_by_storage(&pod.decide_on(json!(index))), ["Oslo"]);
    });
}

#[test]
fn each_cause_of_a_refusal_has_its_own_message() {
    with_rule("allow := false", |pod| {
        pod.assert_storage_denies("403", "The user has no attributes");
        pod.put(json!({"why": "On leave"}));
        let hide_all = r#"allow := true
            visible := {"id": {"any_of": []}}"#;
        let reason = "reason := userattributes.user_detail.why";
        for (rule, message, has_reason) in [
            ("allow := false", "does not allow the user", true),
            ("allow := true\nvisible := false", "see no record", true),
            (hide_all, "The record is not among those", true),
            ("allow := 1", "neither true nor false", false),
            ("allow := true\nvisible := 1", "visible is not valid", false),
        ] {
            pod.load_rules("locationrestriction", rule);
            pod.assert_storage_denies("403", message);
            // A mistake in the rule is never hidden behind its reason.
            pod.load_rules("locationrestriction", &format!("{rule}\n{reason}"));
            pod.assert_storage_denies("403", if has_reason { "On leave" } else { message });
        }
    });
}

#[test]
fn a_failed_lookup_is_503_in_both_services_whenever_visible_is_defined() {
    with_rule("allow := true", |mut pod| {
        pod.stop_store();
        for visible in [
            "visible := true",
            "visible := false",
            "visible := null",
            r#"visible := {"id": {"none_of": [id | id := userattributes.user_detail.barred[_]]}}"#,
            BY_COUNTRY,
        ] {
            let rules = format!("allow := true\nreason := \"No\"\n{visible}");
            pod.load_rules("locationrestriction", &rules);
            pod.assert_storage_denies("503", "the store is unavailable");
            pod.assert_search_fails(503, "the store is unavailable");
        }
    });
}

/// A type error would keep the partition's whole bundle from loading.
#[test]
fn a_visible_or_reason_of_any_type_compiles() {
    with_rule("allow := true", |pod| {
        pod.set_country("US");
        for definition in [
            " := null",
            " := 1",
            r#" := """#,
            " := []",
            r#" := ["a"]"#,
            " := set()",
            " := {1}",
            " := {}",
            " := {1: 2}",
            r#" := {"id": 1}"#,
            r#" := {"id": {"any_of": "a"}}"#,
            r#" := {"id": {"any_of": {1}}}"#,
            r#"[key] := 1 if key := "a""#,
        ] {
            let load = |rules: String| pod.load_rules("locationrestriction", &rules);
            load(format!("allow := true\nvisible{definition}"));
            pod.assert_storage_denies("403", "visible is not valid");
            pod.assert_search_fails(503, "visible is not valid");
            load(format!("allow := false\nreason{definition}"));
            pod.assert_storage_denies("403", "does not allow the user");
        }
    });
}

#[test]
fn an_update_needs_both_records_and_one_with_no_id_is_judged_too() {
    with_rule(&format!("allow := true{BY_COUNTRY}"), |pod| {
        pod.load_file("instance", "examples/instance_stand_in.rego");
        pod.put(json!({"countries": ["NO"]}));
        let [mine, other] = ["NO", "US"].map(|it| well("a", GROUPS[0], json!([it])));
        let without_id = |record: &Value| json!({"legal": record["legal"]});
        for (records, is_allowed) in [
            (json!([mine, mine]), true),
            (json!([mine, other]), false),
            (json!([other, mine]), false),
            (json!([without_id(&mine)]), true),
            (json!([without_id(&other)]), false),
        ] {
            let decisions = pod.decide_on(records);
            assert_eq!(storage_allows_all(&decisions), is_allowed, "{decisions}");
            assert!(is_allowed || read_by_storage(&decisions).is_empty());
        }
    });
}
