//! If any part of the setup is missing or broken, Storage and Search both deny access, with a
//! message that names the part.

use super::*;

/// Runs `scenario` with each set of modules on each OPA version, starting from an allowed user.
fn with_each_example(scenario: impl Fn(Pod)) {
    on_both_opas(|version| {
        for modules in [&STANDARD_MODULES[..], &BY_RECORD_MODULES] {
            let pod = Pod::start(version, modules);
            pod.set_country("US");
            assert_eq!(
                read_by_storage(&pod.storage_decisions())[..2],
                ["alaska", "border"]
            );
            pod.translate().expect(200);
            scenario(pod);
        }
    });
}

#[test]
fn a_stopped_store_denies() {
    with_each_example(|mut pod| {
        pod.stop_store();
        pod.assert_storage_denies("503", "the store is unavailable");
        pod.assert_search_fails(503, "the store is unavailable");
    });
}

#[test]
fn a_stopped_opa_denies() {
    on_both_opas(|version| {
        let mut pod = Pod::start(version, &STANDARD_MODULES);
        pod.set_country("US");
        pod.assert_sees(&VIEWABLE);
        pod.opa.process.kill();
        pod.assert_search_fails(503, "OPA does not answer");
    });
}

#[test]
fn a_missing_misspelt_or_ill_typed_instance_policy_denies() {
    with_each_example(|pod| {
        let mut input = pod.input();
        input["records"] = json!([wells()[0]]);
        let assert_denied = || {
            let decisions = pod.opa.decide("osdu/dataauthz/records", &input);
            let error = &decisions[0]["errors"][0];
            let names_the_cause = error["message"]
                .as_str()
                .is_some_and(|text| text.contains("instance's policy"));
            assert!(error["code"] == "500" && names_the_cause, "{decisions}");
        };
        pod.opa.load(
            "instance",
            &INSTANCE_POLICY.replace("records contains", "record_s contains"),
        );
        assert_denied();
        for value in ["true", "[]", r#"{"a": {"id": "alaska", "errors": []}}"#] {
            pod.opa.load(
                "instance",
                &format!("package osdu.instance.dataauthz\nrecords := {value}"),
            );
            assert_denied();
        }
        pod.opa.unload("instance");
        assert_denied();
        pod.set_country("GB");
        pod.assert_storage_denies("403", "not known to be in");
    });
}

#[test]
fn a_missing_or_misdirected_helper_denies() {
    with_each_example(|pod| {
        let nowhere = format!("http://127.0.0.1:{}", free_port());
        pod.opa.load(
            "userattributes",
            &generated_rego(PARTITION, "userattributes", &["--url", &nowhere]),
        );
        pod.assert_storage_denies("503", "the sidecar was not reached");
        pod.assert_search_fails(503, "the sidecar was not reached");
        pod.opa.unload("userattributes");
        pod.assert_storage_denies("503", "userattributes is not loaded");
        pod.assert_search_fails(503, "searchfilter.clause is undefined");
    });
}

#[test]
fn a_missing_or_ill_typed_allow_denies() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.set_country("US");
        let assert_denied = || {
            pod.assert_storage_denies(
                "403",
                "locationrestriction.allow is undefined, or is neither",
            );
            pod.assert_search_fails(503, "searchfilter.clause is undefined");
        };
        for value in [r#""false""#, r#""true""#, "1", "[]", "null"] {
            pod.load_rules("locationrestriction", &format!("allow := {value}"));
            assert_denied();
        }
        pod.opa.unload("locationrestriction");
        assert_denied();
    });
}

#[test]
fn a_missing_ill_typed_or_failing_clause_denies() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.set_country("US");
        for rule in [
            "clause := true",
            "clause := null",
            r#"clause := "match_all""#,
            r#"clause := [{"match_all": {}}]"#,
            r#"clause := {"match_all": {}, "match_none": {}}"#,
            r#"clause[key] := {} if key := userattributes.user_detail.missing"#,
        ] {
            pod.load_rules("searchfilter", rule);
            pod.assert_search_fails(503, "searchfilter.clause is not an object");
        }
        pod.load_rules(
            "searchfilter",
            "clause := {\"match_all\": {}}\nclause := {\"match_none\": {}}",
        );
        pod.assert_search_fails(503, "searchfilter.clause failed with eval_conflict_error");
        pod.opa.unload("searchfilter");
        pod.assert_search_fails(503, "searchfilter.clause is undefined");

        assert_eq!(pod.sidecar.status()["dependencies"]["opa"]["state"], "up");
        let counted = |kind| {
            pod.sidecar
                .metric(&format!("search_clauses_total{{clause={kind:?}}}"))
        };
        assert_eq!(
            ["invalid", "undefined"].map(counted),
            [Some(7.0), Some(1.0)]
        );
    });
}
