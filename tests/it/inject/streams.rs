//! Streams of manifests: opted-in workloads are patched, and all else keeps its text or meaning.

use serde_json::{Value, json};

use super::{assert_refused, inject, named, objects, opa_pod, run, sidecar_of};

const CHART: &str = include_str!("../../fixtures/manifests/chart.yaml");
const KINDS: &str = include_str!("../../fixtures/manifests/kinds.yaml");
const DIALECT: &str = include_str!("../../fixtures/manifests/dialect.yaml");
const DIALECT_AS_KUBECTL_READS_IT: &str = include_str!("../../fixtures/manifests/dialect.json");
const OPA: &[&str] = &["--workload", "opa"];

#[test]
fn every_kind_of_workload_in_a_list_is_injected() {
    let list = &objects(&inject(KINDS, &[]))[0];
    let (service, workloads) = list["items"].as_array().unwrap().split_last().unwrap();
    assert_eq!(workloads.len(), 9);
    for workload in workloads {
        let pod = match workload["kind"].as_str().unwrap() {
            "Pod" => workload,
            "PodTemplate" => &workload["template"],
            "CronJob" => &workload["spec"]["jobTemplate"]["spec"]["template"],
            _ => &workload["spec"]["template"],
        };
        assert_eq!(sidecar_of(pod)["args"], json!(["serve"]), "{workload}");
    }
    assert_eq!(*service, objects(KINDS)[0]["items"][9]);
}

#[test]
fn the_items_of_a_typed_list_need_no_kind() {
    let mut pod = opa_pod(json!({}));
    pod.as_object_mut().unwrap().remove("kind");
    let list = json!({"kind": "List", "items": [{"kind": "PodList", "items": [pod]}]});
    let list = &objects(&inject(list.to_string(), &[]))[0];
    assert!(sidecar_of(&list["items"][0]["items"][0]).is_object());
}

#[test]
fn other_documents_and_helms_source_comments_stay_as_written() {
    let output = inject(CHART, OPA);
    let (before, rest) = CHART.split_at(CHART.find("apiVersion: apps/v1").unwrap());
    assert!(output.starts_with(before));
    assert!(output.ends_with(&rest[rest.find("---").unwrap()..]));
}

#[test]
fn the_workload_flag_adds_only_the_label_the_url_and_the_sidecar() {
    let actual = objects(&inject(CHART, OPA));
    let mut expected = objects(CHART);
    let template = &mut expected[2]["spec"]["template"];
    template["metadata"]["labels"]["policy-sidecar/inject"] = "true".into();
    template["spec"]["containers"][0]["env"] =
        json!([{"name": "POLICY_BASE_URL", "value": "http://127.0.0.1:8190"}]);
    template["spec"]["initContainers"] = json!([sidecar_of(&actual[2]["spec"]["template"])]);
    assert_eq!(actual, expected);
}

#[test]
fn the_annotate_flag_sets_annotations_for_a_chart_that_cannot_be_edited() {
    let flags = [
        "--annotate=secret=mine",
        "--annotate=policy-sidecar/ops-port=9000",
    ];
    let output = objects(&inject(CHART, &[OPA, &flags].concat()));
    let sidecar = sidecar_of(&output[2]["spec"]["template"]);
    assert_eq!(sidecar["envFrom"][1]["secretRef"]["name"], "mine");
    assert_eq!(
        named(&sidecar["ports"], "sidecar-ops")["containerPort"],
        9000
    );
}

#[test]
fn injecting_again_changes_no_byte_and_says_so() {
    let once = inject(CHART, OPA);
    let twice = run(&once, &["--image", "policy-sidecar:newer"]);
    assert!(twice.status.success());
    assert_eq!(String::from_utf8(twice.stdout).unwrap(), once);
    let note = String::from_utf8(twice.stderr).unwrap();
    assert!(note.contains("Deployment \"opa\" has the sidecar already"));
}

#[test]
fn a_rewritten_document_means_what_it_meant_to_kubectl() {
    let expected: Value = serde_json::from_str(DIALECT_AS_KUBECTL_READS_IT).unwrap();
    let rollout = &objects(&inject(DIALECT, &[]))[0];
    assert!(sidecar_of(&rollout["spec"]["template"]).is_object());
    assert_eq!(rollout["sample"], expected);
}

#[test]
fn a_stream_of_json_stays_json() {
    let untouched = "{\"kind\":\"Secret\",\t\"data\": {\"a\": \"\\ud83d\\udee2\"}}";
    let output = inject(format!("{untouched}{}", opa_pod(json!({}))), &[]);
    let pod: Value = serde_json::from_str(output.strip_prefix(untouched).unwrap()).unwrap();
    assert!(sidecar_of(&pod).is_object());
}

#[test]
fn json_may_be_one_document_of_a_yaml_stream() {
    let output = inject(format!("{}\n---\nkind: Secret\n", opa_pod(json!({}))), &[]);
    let output = objects(&output);
    assert!(sidecar_of(&output[0]).is_object());
    assert_eq!(output[1], json!({"kind": "Secret"}));
}

#[test]
fn the_way_a_file_was_saved_makes_no_difference() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(unit)
            .collect()
    };
    let crlf = CHART.replace('\n', "\r\n");
    let saved: [Vec<u8>; 6] = [
        format!("\u{feff}{CHART}").into(),
        utf16(&crlf, u16::to_le_bytes),
        utf16(CHART, u16::to_be_bytes),
        crlf.into(),
        CHART.replace('\n', "\r").into(),
        CHART.trim_end().into(),
    ];
    let expected = inject(CHART, OPA);
    for bytes in saved {
        assert_eq!(inject(bytes, OPA), expected);
    }
}

#[test]
fn files_with_byte_order_marks_may_be_joined() {
    for start in ["\u{feff}", "\u{feff}# comment\n"] {
        let joined = format!("kind: Secret\n---\n{start}{}\n", opa_pod(json!({})));
        assert!(sidecar_of(&objects(&inject(joined, &[]))[1]).is_object());
    }
}

#[test]
fn a_file_may_be_named_and_is_named_in_errors() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/manifests/kinds.yaml"
    );
    assert_eq!(inject("", &["-f", path]), inject(KINDS, &["-f", "-"]));
    assert_refused("", &["-f", "missing.yaml"], "cannot read missing.yaml");
}
