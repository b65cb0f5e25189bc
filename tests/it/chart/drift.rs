//! Checks that the Helm chart and the kustomize directories produce the same objects.

use std::collections::BTreeMap;

use serde_json::json;

use super::*;

const NAMESPACE: &str = "policy-sidecar-system";

fn kustomized(directories: &[&str]) -> Vec<Value> {
    let build =
        |directory| output_of(tool("kubectl").args(["kustomize", &format!("k8s/{directory}")]));
    directories
        .iter()
        .flat_map(|it| objects(&build(it).unwrap()))
        .collect()
}

/// Keys the objects by kind and name, and removes the fields that are meant to differ.
fn comparable(objects: Vec<Value>) -> BTreeMap<String, Value> {
    let normalised = |object: Value| {
        // The chart is installed in OPA's namespace, so it prefixes its names and injects only there.
        let text = object
            .to_string()
            .replace("policy-sidecar-self-signed", "self-signed");
        let text = text.replace(&format!("policy-sidecar-{NAMESPACE}"), "policy-sidecar");
        let text = text.replace(r#","--annotate=secret=policy-sidecar""#, "");
        let mut object: Value = serde_json::from_str(&text).unwrap();
        if let Some(webhook) = object.pointer_mut("/webhooks/0") {
            webhook["namespaceSelector"].take();
            object["metadata"]["annotations"]["admissions.enforcer/disabled"].take();
        }
        let helm_labels = ["instance", "managed-by", "part-of"]
            .map(|name| (format!("app.kubernetes.io/{name}"), Value::Null));
        json_patch::merge(
            &mut object,
            &json!({"metadata": {"namespace": null, "labels": Value::from_iter(helm_labels)}}),
        );
        (
            format!("{} {}", object["kind"], object["metadata"]["name"]),
            object,
        )
    };
    objects
        .into_iter()
        .filter(|object| object["kind"] != "Namespace")
        .map(normalised)
        .collect()
}

#[test]
fn the_chart_and_kustomize_produce_the_same_objects() {
    let mut directories: Vec<_> = project_file("k8s")
        .read_dir()
        .unwrap()
        .map(|it| it.unwrap().path())
        .collect();
    directories.retain(|path| path.join("kustomization.yaml").exists());
    let names = directories
        .iter()
        .map(|path| path.file_name().unwrap().to_str().unwrap());
    // The chart has no counterpart of `opa` or `example`, and `dynamodb` is compared separately.
    let others: Vec<_> = names
        .filter(|name| !["opa", "example", "dynamodb"].contains(name))
        .collect();
    on_both_helms(|helm| {
        for (variant, directories) in [("kustomize", &others[..]), ("dynamodb", &["dynamodb"])] {
            let from_chart = comparable(helm.render(variant, NAMESPACE));
            let from_kustomize = comparable(kustomized(directories));
            assert_eq!(
                Vec::from_iter(from_chart.keys()),
                Vec::from_iter(from_kustomize.keys())
            );
            for (name, object) in &from_chart {
                let difference = json_patch::diff(&from_kustomize[name], object);
                assert!(difference.is_empty(), "{name}: {difference}");
            }
        }
    });
}

#[test]
fn every_manifest_names_this_version() {
    let version = env!("CARGO_PKG_VERSION");
    for (file, field) in [
        ("chart/Chart.yaml", "version"),
        ("chart/Chart.yaml", "appVersion"),
        ("helm-plugin/plugin.yaml", "version"),
    ] {
        assert_eq!(
            objects(&crate::injected_pod::read(&format!("k8s/{file}")))[0][field],
            version
        );
    }
}

#[test]
fn every_network_policy_rule_allows_istios_ambient_tunnel_port() {
    let policies = kustomized(&["redis", "network-policy"]);
    for name in ["policy-sidecar", "policy-sidecar-redis"] {
        let rules = find(&policies, "NetworkPolicy", name)["spec"]["ingress"]
            .as_array()
            .unwrap();
        let (probes, callers) = rules.split_last().unwrap();
        assert_eq!(probes["from"][0]["ipBlock"]["cidr"], "169.254.7.127/32");
        for rule in callers {
            assert!(
                rule["ports"]
                    .as_array()
                    .unwrap()
                    .contains(&json!({"port": 15008}))
            );
        }
    }
}
