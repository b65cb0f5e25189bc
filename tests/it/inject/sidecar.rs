//! The container that is injected, where it goes, and the annotations that change it.

use serde_json::{Value, json};

use super::{IMAGE, annotated, injected, named, opa_pod, pod, sidecar_of};

fn names(list: &Value) -> Vec<&str> {
    let items = list.as_array().unwrap().iter();
    items.map(|item| item["name"].as_str().unwrap()).collect()
}

#[test]
fn the_sidecar_is_a_native_sidecar_with_restricted_rights_and_resource_limits() {
    let pod = injected(&opa_pod(json!({})));
    let sidecar = sidecar_of(&pod);
    assert_eq!(sidecar["image"], IMAGE);
    assert_eq!(sidecar["restartPolicy"], "Always");
    assert_eq!(
        sidecar["envFrom"],
        json!([
            {"configMapRef": {"name": "policy-sidecar"}},
            {"secretRef": {"name": "policy-sidecar", "optional": true}},
        ])
    );
    assert_eq!(
        sidecar["resources"],
        json!({"requests": {"cpu": "50m", "memory": "32Mi"}, "limits": {"memory": "256Mi"}})
    );
    assert_eq!(
        sidecar["securityContext"],
        json!({
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
            "readOnlyRootFilesystem": true,
            "runAsNonRoot": true,
            "seccompProfile": {"type": "RuntimeDefault"},
        })
    );
}

#[test]
fn opa_is_found_by_annotation_then_name_then_image_or_as_the_only_container() {
    let container = |name, image| json!({"name": name, "image": image});
    let (app, mirrored) = (
        container("app", "opa/opal"),
        container("agent", "mirror:5000/opa@sha256:0a"),
    );
    let mesh = json!({"name": "istio-proxy", "restartPolicy": "Always"});
    let both = pod(json!({"containers": [mirrored, container("opa", "custom")]}));
    for (pod, expected) in [
        (
            annotated(both.clone(), &[("opa-container", "agent")]),
            "agent",
        ),
        (both, "opa"),
        (pod(json!({"containers": [app, mirrored]})), "agent"),
        (
            pod(json!({"containers": [app], "initContainers": [mesh, {"name": "opa"}]})),
            "app",
        ),
    ] {
        for container in injected(&pod)["spec"]["containers"].as_array().unwrap() {
            let has_url = named(&container["env"], "POLICY_BASE_URL").is_object();
            assert_eq!(has_url, container["name"] == expected, "{pod}");
        }
    }
}

#[test]
fn the_sidecar_starts_after_a_mesh_proxy_and_before_opa() {
    let native = |name| json!({"name": name, "restartPolicy": "Always"});
    let spec = json!({"containers": [{"name": "opa"}], "initContainers": [native("mesh")]});
    let spec = &injected(&pod(spec))["spec"];
    assert_eq!(names(&spec["initContainers"]), ["mesh", "policy-sidecar"]);

    let spec =
        json!({"containers": [{"name": "app"}], "initContainers": [native("mesh"), native("opa")]});
    let spec = &injected(&pod(spec))["spec"];
    assert_eq!(
        names(&spec["initContainers"]),
        ["mesh", "policy-sidecar", "opa"]
    );
    assert_eq!(
        names(&spec["initContainers"][2]["env"]),
        ["POLICY_BASE_URL"]
    );
    assert_eq!(spec["containers"], json!([{"name": "app"}]));
}

#[test]
fn the_sidecar_does_not_inherit_root_from_the_pod() {
    for (user, expected) in [(0, json!(65532)), (1000, Value::Null)] {
        let spec = json!({"containers": [{"name": "opa"}], "securityContext": {"runAsUser": user}});
        let pod = injected(&pod(spec));
        assert_eq!(sidecar_of(&pod)["securityContext"]["runAsUser"], expected);
    }
    assert!(include_str!("../../../Dockerfile").contains("\nUSER 65532:"));
}

#[test]
fn the_sidecar_has_a_cpu_limit_where_opa_has_one() {
    let pod = injected(&opa_pod(json!({"resources": {"limits": {"cpu": 2}}})));
    assert_eq!(sidecar_of(&pod)["resources"]["limits"]["cpu"], "1");
}

#[test]
fn annotations_set_the_image_the_settings_sources_and_resources() {
    let annotations = [
        ("image", "canary:2\n"),
        ("config-map", "settings"),
        ("secret", "passwords"),
        ("cpu-request", "0.5"),
        ("cpu-limit", "2"),
        ("memory-request", "64Mi"),
        ("memory-limit", " 1Gi "),
    ];
    let pod = injected(&annotated(opa_pod(json!({})), &annotations));
    let sidecar = sidecar_of(&pod);
    assert_eq!(sidecar["image"], "canary:2");
    assert_eq!(sidecar["envFrom"][0]["configMapRef"]["name"], "settings");
    assert_eq!(sidecar["envFrom"][1]["secretRef"]["name"], "passwords");
    assert_eq!(
        sidecar["resources"],
        json!({"requests": {"cpu": "0.5", "memory": "64Mi"}, "limits": {"cpu": "2", "memory": "1Gi"}})
    );
}

#[test]
fn a_port_annotation_changes_every_use_of_the_port() {
    let ports = [
        ("local-port", "9000"),
        ("service-port", "9001"),
        ("ops-port", "9002"),
    ];
    let by_default = injected(&opa_pod(json!({})))["spec"].to_string();
    let moved = injected(&annotated(opa_pod(json!({})), &ports))["spec"].to_string();
    assert_eq!(moved, by_default.replace("819", "900"));
    assert_ne!(moved, by_default);
}

#[test]
fn secrets_and_config_maps_are_mounted_in_the_sidecar_alone() {
    let pod = pod(json!({"containers": [{"name": "opa"}], "volumes": [{"name": "bundles"}]}));
    let mounts = [
        ("mount-secrets", "api.tls, api.tls,"),
        ("mount-config-maps", "ca"),
    ];
    let pod = injected(&annotated(pod, &mounts));
    assert_eq!(
        pod["spec"]["volumes"],
        json!([
            {"name": "bundles"},
            {"name": "policy-sidecar-0", "secret": {"secretName": "api.tls"}},
            {"name": "policy-sidecar-1", "configMap": {"name": "ca"}},
        ])
    );
    assert_eq!(
        sidecar_of(&pod)["volumeMounts"],
        json!([
            {"name": "policy-sidecar-0", "mountPath": "/etc/policy-sidecar/secrets/api.tls", "readOnly": true},
            {"name": "policy-sidecar-1", "mountPath": "/etc/policy-sidecar/config-maps/ca", "readOnly": true},
        ])
    );
    assert!(pod["spec"]["containers"][0]["volumeMounts"].is_null());
}

#[test]
fn pull_secrets_are_added_to_the_pods_own() {
    let pod = pod(json!({"containers": [{"name": "opa"}], "imagePullSecrets": [{"name": "b"}]}));
    let pod = injected(&annotated(pod, &[("image-pull-secrets", "a,b")]));
    assert_eq!(names(&pod["spec"]["imagePullSecrets"]), ["b", "a"]);
}
