//! Warnings for pods that are injected, but may not work or rely on an assumption.

use serde_json::{Value, json};

use super::{annotated, inject, objects, pod, run};

/// Returns an OPA container that causes no warning.
pub fn complete_opa() -> Value {
    json!({"name": "opa", "env": [
        {"name": "POLICY_BASE_URL", "value": "http://policy.osdu"},
        {"name": "ENTITLEMENTS_BASE_URL", "value": "http://entitlements"},
    ]})
}

fn merged(mut object: Value, change: Value) -> Value {
    json_patch::merge(&mut object, &change);
    object
}

fn with_opa(change: Value) -> Value {
    pod(json!({"containers": [merged(complete_opa(), change)]}))
}

fn with_spec(change: Value) -> Value {
    merged(with_opa(json!({})), json!({"spec": change}))
}

#[track_caller]
fn warnings(object: &Value) -> String {
    let output = run(object.to_string(), &[]);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// Returns each pod with a part of its warning, and the annotation that the warning advises.
pub fn pods_with_warnings() -> Vec<(Value, &'static str, (&'static str, &'static str))> {
    let env = &complete_opa()["env"];
    let from_config_map =
        json!({"env": [env[0]], "envFrom": [{"configMapRef": {"name": "opa-envs"}}]});
    let limited = |resources| with_spec(json!({"resources": resources}));
    vec![
        (
            annotated(with_opa(json!({})), &[("image", "mirror:5000/a:0.1.0")]),
            "stay at Init",
            ("image", "a:0.2.0"),
        ),
        (
            with_opa(json!({"env": [env[0]]})),
            "blocks the pod",
            ("entitlements-url", ""),
        ),
        (
            with_opa(json!({"env": [env[1]]})),
            "no upstream",
            ("upstream-url", "http://policy"),
        ),
        (
            with_opa(from_config_map),
            r#"ConfigMap "opa-envs""#,
            ("entitlements-url", "http://e"),
        ),
        (
            with_opa(json!({"name": "postgres"})),
            "assumed to be OPA",
            ("opa-container", "postgres"),
        ),
        (
            with_spec(json!({"terminationGracePeriodSeconds": 3})),
            "too short",
            ("shutdown-delay", "1s"),
        ),
        (
            limited(json!({"limits": {"memory": "128Mi"}})),
            "will refuse it",
            ("memory-limit", "128Mi"),
        ),
        (
            limited(json!({"requests": {"cpu": 0.02}})),
            "will refuse it",
            ("cpu-request", "20m"),
        ),
    ]
}

#[test]
fn each_warning_stops_when_its_advice_is_followed() {
    assert_eq!(warnings(&with_opa(json!({}))), "");
    for (pod, message, advice) in pods_with_warnings() {
        let stderr = warnings(&pod);
        assert!(
            stderr.contains(message) && stderr.contains(advice.0),
            "{stderr}"
        );
        assert!(!warnings(&annotated(pod, &[advice])).contains(message));
    }
    let with_high_limit = with_spec(json!({"resources": {"limits": {"memory": "1Gi"}}}));
    assert!(warnings(&with_high_limit).contains("shares with the sidecar"));
}

#[test]
fn an_opa_that_still_calls_a_gateway_gets_a_warning() {
    for (url, is_a_gateway) in [
        ("https://osdu.example.com", true),
        ("http://istio-ingressgateway.istio-system", true),
        ("http://policy.osdu.svc.cluster.local:8080", false),
        ("http://policy", false),
    ] {
        let mut pod = with_opa(json!({}));
        pod["spec"]["containers"][0]["env"][0]["value"] = url.into();
        assert_eq!(warnings(&pod), "");
        let stderr = warnings(&annotated(pod, &[("redirect-opa", "false")]));
        assert_eq!(stderr.contains("may be the gateway"), is_a_gateway, "{url}");
    }
}

#[test]
fn a_label_or_annotation_outside_the_pod_template_gets_a_warning() {
    let deployment = |metadata: Value, template: Value| json!({"kind": "Deployment", "metadata": metadata, "spec": {"template": template}});
    let opted_in = with_opa(json!({}));
    let label = json!({"policy-sidecar/inject": "true"});
    let annotations = json!({"annotations": {"policy-sidecar/redirect-opa": "false"}});
    let misplaced = deployment(annotations.clone(), opted_in.clone());
    assert!(
        warnings(&misplaced).contains(r#""policy-sidecar/redirect-opa" is on the workload's own"#)
    );
    assert_eq!(objects(&inject(misplaced.to_string(), &[])).len(), 1);

    let on_both = merged(opted_in.clone(), json!({"metadata": annotations}));
    assert_eq!(
        warnings(&deployment(on_both["metadata"].clone(), on_both)),
        ""
    );
    for (own, outer, message) in [
        (
            json!(null),
            label,
            "the label \"policy-sidecar/inject\" is on",
        ),
        (json!("True"), json!({}), "only with the value"),
    ] {
        let template = merged(
            opted_in.clone(),
            json!({"metadata": {"labels": {"policy-sidecar/inject": own}}}),
        );
        let list = json!({"items": [opted_in, deployment(json!({"labels": outer}), template)]});
        assert!(warnings(&list).contains(message), "{message}");
    }
}
