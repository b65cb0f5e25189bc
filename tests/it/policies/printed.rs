//! Tests of the `rego` command: its modules work for any partition id and sidecar address.

use super::*;

#[test]
fn every_module_works_for_any_partition_id() {
    on_both_opas(|version| {
        let mut pod = Pod::start(version, &[]);
        for partition in [
            "north-sea",
            "a.b",
            "osdu.partition.osdu.",
            "1st",
            "-x",
            "default",
            "contains",
            "input",
            "not",
            "_",
            "instance",
        ] {
            pod.partition = partition.into();
            pod.set_country("US");
            pod.install(&STANDARD_MODULES);
            pod.install(&["blockedcountries"]);
            pod.assert_sees(&VIEWABLE);
            assert_eq!(pod.decide("blockedcountries/allow"), true);

            pod.opa.load(
                "dataauthz",
                &generated_rego(partition, BY_RECORD_MODULES[1], &[]),
            );
            pod.opa.load(
                "searchfilter",
                &generated_rego(partition, BY_RECORD_MODULES[2], &[]),
            );
            pod.assert_sees(&["alaska", "border"]);
        }
    });
}

#[test]
fn search_is_filtered_for_partition_ids_that_cannot_appear_in_an_opa_url() {
    on_both_opas(|version| {
        let mut pod = Pod::start(version, &[]);
        for partition in ["2024", "007", "-1", ".."] {
            pod.partition = partition.into();
            pod.assert_search_fails(503, "is undefined");
            pod.install(&STANDARD_MODULES);
            let found = || found_by_search(&pod.translate().expect(200).text(), &wells());
            assert_eq!(found(), NOTHING);
            pod.set_country("US");
            assert_eq!(found(), VIEWABLE);
        }
    });
}

#[test]
fn a_helper_generated_with_a_url_needs_no_environment_variable() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country(USER, "US");
    let input = json!({"token": platform.token(USER), "datapartitionid": PARTITION});
    let helper = generated_rego(
        PARTITION,
        "userattributes",
        &["--url", &format!("http://{}/", sidecar.local)],
    );
    assert!(!helper.contains("opa.runtime"), "{helper}");
    on_both_opas(|version| {
        let opa = version.start(free_port(), "", &[project_file("rego/log_mask.rego")]);
        opa.load("helper", &generated_rego(PARTITION, "userattributes", &[]));
        let failure = opa.decide("osdu/userattributes/failure", &input);
        assert!(failure.as_str().unwrap().contains("POLICY_BASE_URL"));
        opa.load("helper", &helper);
        assert_eq!(opa.decide("osdu/userattributes/state", &input), "found");
    });
}

#[test]
fn a_helper_generated_with_a_url_makes_the_same_request() {
    let input = json!({"token": "t0ken", "datapartitionid": PARTITION});
    let echo = "package echo\nimport future.keywords.if\nsend(request) := request\n\
        request := sent if {\n\
        sent := data.osdu.partition.osdu.userattributes.attributes with http.send as send\n}";
    on_both_opas(|version| {
        for url in ["http://127.0.0.1:1", "https://127.0.0.1:1/"] {
            let opa = version.start(free_port(), url, &[project_file("rego/log_mask.rego")]);
            let [looked_up, built_in] = [&[][..], &["--url", url]].map(|flags| {
                opa.load(
                    "helper",
                    &generated_rego(PARTITION, "userattributes", flags),
                );
                opa.load("echo", echo);
                opa.evaluate("echo/request", &input)
            });
            assert_eq!(built_in, looked_up);
            assert_eq!(built_in["tls_use_system_certs"], url.starts_with("https"));
        }
    });
}

#[test]
fn the_default_module_is_the_helper_and_invalid_arguments_are_rejected() {
    let rego = |arguments: &[&str]| Settings::new("").run("rego", arguments);
    let helper = std::fs::read_to_string(project_file("rego/userattributes.rego")).unwrap();
    assert_eq!(rego(&["--partition", "osdu"]), (0, helper));
    for (flag, value, cause) in [
        ("--partition", "a\"]", "a partition id is"),
        ("--module", "search", "searchfilter"),
        ("--url", "127.0.0.1:8190", "http://"),
        ("--url", "http://a\", \"b", "http://"),
        ("--url", "http://sidecar/api/policy/v1", "no path"),
        (
            "--url",
            "http://me:hunter2@sidecar",
            "no user name or password",
        ),
    ] {
        let partition = ["--partition", "osdu"]
            .into_iter()
            .filter(|_| flag != "--partition");
        let (code, output) = rego(&partition.chain([flag, value]).collect::<Vec<_>>());
        assert!(
            code != 0 && output.contains(cause) && !output.contains("hunter2"),
            "{output}"
        );
    }
}
