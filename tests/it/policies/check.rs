//! Tests what `check` says about OPA's policies, and that following its advice fixes them.

use super::*;

const SECRET_VALUE: &str = "secret-7f3a";

/// Runs `check` with the user's token, and returns its exit code and output. Asserts that the
/// output shows neither the token nor an attribute's value.
fn check(pod: &Pod, settings: &Settings) -> (i32, String) {
    pod.platform
        .add_member(&pod.token, &pod.partition, USER, &["users"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &pod.token).unwrap();
    let flags = [
        "--partition",
        &pod.partition,
        "--token-file",
        file.path().to_str().unwrap(),
    ];
    let local = pod.sidecar.local.to_string();
    let (code, output) = settings
        .clone()
        .set("SIDECAR_LOCAL_ADDR", local)
        .run("check", &flags);
    assert!(
        !output.contains(&pod.token[..100]) && !output.contains(SECRET_VALUE),
        "{output}"
    );
    (code, output)
}

#[track_caller]
fn assert_output(pod: &Pod, code: i32, words: &[&str]) -> String {
    let (actual_code, output) = check(pod, &pod.settings);
    assert!(
        actual_code == code && words.iter().all(|words| output.contains(words)),
        "{actual_code}: {output}"
    );
    output
}

/// Runs each `rego` command that the output names, and loads what it prints.
fn load_as_advised(pod: &Pod, output: &str) {
    for command in output
        .split('`')
        .filter_map(|text| text.strip_prefix("policy-sidecar rego "))
    {
        let arguments: Vec<_> = command.split(' ').collect();
        let (_, module) = Settings::new("").run("rego", &arguments);
        pod.opa.load(arguments.last().unwrap(), &module);
    }
}

#[test]
fn its_advice_leads_from_an_empty_opa_to_an_enforced_rule() {
    on_both_opas(|version| {
        let pod = Pod::start_with(version, "north-sea", &[]);
        let empty = [
            "FAULT  helper",
            "is not loaded",
            "warn   Storage",
            "FAULT  Search",
            "`policy-sidecar policy init DIR --partition=north-sea`",
            "`policy-sidecar policy push DIR`",
        ];
        load_as_advised(&pod, &assert_output(&pod, 1, &empty));
        let no_rule = [r#"state "absent""#, "locationrestriction is not loaded"];
        load_as_advised(&pod, &assert_output(&pod, 1, &no_rule));
        assert_output(&pod, 0, &["ok     helper", "PUT one", "gives match_none"]);

        pod.put(json!({"country_code": "US", "site": SECRET_VALUE}));
        assert_output(
            &pod,
            0,
            &[
                r#"state "found""#,
                "allow is true",
                "ok     Storage",
                "gives match_all",
            ],
        );
        pod.assert_sees(&VIEWABLE);
    });
}

#[test]
fn a_failing_lookup_is_shown_with_the_address_that_fixes_it() {
    let pod = Pod::start(OpaVersion::V0, &STANDARD_MODULES);
    let echoing = Mock::start(None, |request| {
        let authorization = request.headers()["authorization"].to_str().unwrap();
        json_response(401, &json!({"detail": format!("who is {authorization}?")}))
    });
    let load_helper_with_url = |url: &str| {
        pod.opa.load(
            "userattributes",
            &generated_rego(PARTITION, "userattributes", &["--url", url]),
        )
    };
    load_helper_with_url(&echoing.url);
    let output = assert_output(
        &pod,
        1,
        &[
            r#"state "error""#,
            "answered with 401",
            "because the lookup of the user's record fails",
        ],
    );
    let advised = output
        .split("--url ")
        .nth(1)
        .unwrap()
        .lines()
        .next()
        .unwrap();
    load_helper_with_url(advised.trim_end_matches('.'));
    assert_output(&pod, 0, &[r#"state "absent""#]);
}

#[test]
fn each_wrong_policy_is_named_and_no_value_is_shown() {
    let pod = Pod::start(OpaVersion::V1, &STANDARD_MODULES);
    pod.put(json!({"country_code": "US", "site": SECRET_VALUE}));
    let site = "userattributes.user_detail.site";
    for (module, rules, code, words) in [
        (
            "searchfilter",
            format!(r#"clause := {{"term": {{"data.Site": {site}}}}}"#),
            0,
            "gives a term query",
        ),
        (
            "searchfilter",
            format!("clause := {{{site}: true}}"),
            0,
            "none of Elasticsearch's usual queries",
        ),
        (
            "searchfilter",
            format!("clause := {site}"),
            1,
            "is not an object",
        ),
        (
            "searchfilter",
            format!("clause := {site}\nclause := input.token"),
            1,
            "eval_conflict_error",
        ),
        (
            "searchfilter",
            r#"clause := {"bool": {"should": []}}"#.into(),
            1,
            "an empty `should`",
        ),
        (
            "searchfilter",
            "clauses := 1".into(),
            1,
            "spelling of SIDECAR_SEARCH_RULE",
        ),
        (
            "locationrestriction",
            format!("allow := {site}"),
            1,
            "neither true nor false",
        ),
        (
            "dataauthz",
            "records := data.osdu.instance.dataauthz.records".into(),
            0,
            "Storage may skip the rule",
        ),
        (
            "locationrestriction",
            "alow := true".into(),
            0,
            "Check its spelling",
        ),
    ] {
        pod.load_rules(module, &rules);
        assert_output(&pod, code, &[words]);
        pod.install(&[module]);
    }
    pod.delete();
    pod.opa.unload("instance");
    assert_output(&pod, 1, &["the platform's own policy gives no decision"]);
}

#[test]
fn the_by_record_modules_need_no_other_rule() {
    let pod = Pod::start(OpaVersion::V0, &BY_RECORD_MODULES);
    pod.set_country("NO");
    let output = assert_output(&pod, 0, &["ok     Storage", "gives a term query"]);
    assert!(
        !output.contains("locationrestriction") && !output.contains("NO"),
        "{output}"
    );
}

#[test]
fn visible_is_described_without_its_values() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.put(json!({"site": SECRET_VALUE}));
        let site = "userattributes.user_detail.site";
        for (visible, code, words) in [
            ("true", 0, "visible is true for this user"),
            ("false", 0, "visible is false for this user"),
            ("input.missing", 0, "sees every record if allowed"),
            (
                &format!(r#"{{"kind": {{"any_of": [{site}]}}, "id": {{"none_of": [{site}]}}}}"#),
                0,
                "conditions for this user: id none_of, kind any_of",
            ),
            (
                &format!(r#"{{"kind": {{"any_of": {site}}}}}"#),
                1,
                "not valid: any_of for kind must be an array",
            ),
        ] {
            let rules = format!("allow := true\nvisible := {visible}");
            pod.load_rules("locationrestriction", &rules);
            let output = assert_output(&pod, code, &[words]);
            assert!(!output.contains("the loaded"), "{output}");
        }
    });
}

#[test]
fn a_released_module_that_ignores_visible_is_a_fault() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.set_country("US");
        for (module, service) in [("dataauthz", "Storage"), ("searchfilter", "Search")] {
            let released = format!("tests/fixtures/released/d0b52a6/rego/{module}.rego");
            pod.load_file(module, &released);
            pod.install(&["locationrestriction"]);
            assert!(!assert_output(&pod, 0, &[]).contains("the loaded"));
            pod.load_rules("locationrestriction", "allow := true\nvisible := false");
            let fault = format!("FAULT  {service}: the loaded {module} is old");
            load_as_advised(&pod, &assert_output(&pod, 1, &[&fault]));
            assert_output(&pod, 0, &[]);
            pod.assert_sees(&NOTHING);
        }
    });
}

#[test]
fn by_record_modules_that_ignore_allow_are_a_fault_if_it_denies() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &BY_RECORD_MODULES);
        pod.install(&["locationrestriction"]);
        for (country, code, level) in [("US", 0, "warn "), ("NO", 1, "FAULT")] {
            pod.set_country(country);
            let storage = format!("{level}  Storage: the loaded dataauthz is by-record");
            let search = format!("{level}  Search: the loaded searchfilter is by-record");
            assert_output(&pod, code, &[&storage, &search]);
        }
    });
}

#[test]
fn a_partition_that_restricts_nothing_needs_no_helper() {
    let pod = Pod::start(OpaVersion::V0, &[]);
    pod.load_rules("searchfilter", r#"clause := {"match_all": {}}"#);
    assert_output(&pod, 0, &["warn   helper", "gives match_all"]);
}

#[test]
fn a_missing_opa_is_a_fault_only_if_search_needs_it() {
    let mut pod = Pod::start(OpaVersion::V0, &STANDARD_MODULES);
    let no_search_rule = pod.settings.clone().set("SIDECAR_SEARCH_RULE", "");
    let (code, output) = check(&pod, &no_search_rule);
    assert!(
        code == 0 && output.contains("SIDECAR_SEARCH_RULE is not set"),
        "{output}"
    );

    pod.opa.process.kill();
    assert_output(
        &pod,
        1,
        &["FAULT  policy", "does not answer", "SIDECAR_OPA_URL"],
    );
    let (code, output) = check(&pod, &no_search_rule);
    assert!(
        code == 0 && output.contains("no policy was checked"),
        "{output}"
    );

    let other = Mock::start(None, |_| json_response(404, &json!("no such page")));
    assert_eq!(
        check(
            &pod,
            &pod.settings.clone().set("SIDECAR_OPA_URL", &other.url)
        )
        .0,
        1
    );
    let requests = other.requests();
    assert!(
        requests.len() == 1 && !String::from_utf8_lossy(requests[0].body()).contains(&pod.token)
    );
}
