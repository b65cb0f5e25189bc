//! How the sidecar inherits OPA's URLs for the Policy Service and Entitlements.

use serde_json::{Value, json};

use super::{annotated, assert_refused, injected, opa_pod, sidecar_of};

const POLICY: &str = "POLICY_BASE_URL";
const UPSTREAM: &str = "SIDECAR_UPSTREAM_URL";
const ENTITLEMENTS: &str = "ENTITLEMENTS_BASE_URL";

fn variable(name: &str, value: &str) -> Value {
    json!({"name": name, "value": value})
}

fn from_key(name: &str, kind: &str, source: &str, key: &str) -> Value {
    json!({"name": name, "valueFrom": {kind: {"name": source, "key": key, "optional": true}}})
}

/// Returns the sidecar's `env` without the five entries that every sidecar has.
fn inherited(pod: &Value) -> Vec<Value> {
    sidecar_of(&injected(pod))["env"].as_array().unwrap()[5..].to_vec()
}

#[test]
fn opa_calls_the_sidecar_and_the_sidecar_calls_what_opa_did() {
    let entitlements = from_key(ENTITLEMENTS, "secretKeyRef", "urls", "entitlements");
    let pod = opa_pod(json!({"env": [variable(POLICY, "http://policy:80/"), entitlements]}));
    assert_eq!(
        inherited(&pod),
        [
            variable(UPSTREAM, "http://policy:80/"),
            entitlements.clone()
        ]
    );
    assert_eq!(
        injected(&pod)["spec"]["containers"][0]["env"],
        json!([variable(POLICY, "http://127.0.0.1:8190"), entitlements])
    );
}

#[test]
fn the_later_of_two_definitions_wins() {
    let first = variable(POLICY, "http://first");
    let pod = opa_pod(json!({"env": [first, from_key(POLICY, "secretKeyRef", "urls", "policy")]}));
    assert_eq!(
        inherited(&pod),
        [from_key(UPSTREAM, "secretKeyRef", "urls", "policy")]
    );
    assert_eq!(
        injected(&pod)["spec"]["containers"][0]["env"],
        json!([first, variable(POLICY, "http://127.0.0.1:8190")])
    );
}

#[test]
fn the_variables_that_a_url_refers_to_are_copied_once() {
    let namespace =
        json!({"name": "NS", "valueFrom": {"fieldRef": {"fieldPath": "metadata.namespace"}}});
    let domain = variable("DOMAIN", "$(NS).svc$$(PASSWORD)");
    let entitlements = variable(ENTITLEMENTS, "http://entitlements.$(DOMAIN)$(POD_IP)");
    let pod = opa_pod(json!({"env": [
        variable("PASSWORD", "OPA's alone"),
        json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": "status.podIP"}}}),
        namespace,
        domain,
        variable(POLICY, "http://policy.$(DOMAIN)"),
        entitlements,
        variable("NS", "too late to count"),
    ]}));
    let upstream = variable(UPSTREAM, "http://policy.$(DOMAIN)");
    assert_eq!(inherited(&pod), [namespace, domain, upstream, entitlements]);
}

#[test]
fn urls_from_env_from_are_taken_key_by_key() {
    let secret = json!({"secretRef": {"name": "keys"}});
    let pod = opa_pod(json!({"envFrom": [
        {"configMapRef": {"name": "opa-envs"}},
        {"configMapRef": {"name": "other"}, "prefix": "OTHER_"},
        secret,
    ]}));
    let key = |name, key| from_key(name, "configMapKeyRef", "opa-envs", key);
    assert_eq!(
        inherited(&pod),
        [key(UPSTREAM, POLICY), key(ENTITLEMENTS, ENTITLEMENTS)]
    );

    let pod = opa_pod(json!({"envFrom": [{"secretRef": {"name": "keys"}, "prefix": "POLICY_"}]}));
    assert_eq!(
        inherited(&pod),
        [from_key(UPSTREAM, "secretKeyRef", "keys", "BASE_URL")]
    );
}

#[test]
fn every_reference_to_policy_base_url_expands_to_the_sidecar() {
    let (uses, old) = (
        variable("USER_URL", "$(POLICY_BASE_URL)/user"),
        variable(POLICY, "http://policy"),
    );
    for env in [json!([uses]), json!([uses, old]), json!([old, uses, old])] {
        let pod = opa_pod(json!({"env": env, "envFrom": [{"configMapRef": {"name": "a"}}]}));
        assert_eq!(
            injected(&pod)["spec"]["containers"][0]["env"],
            json!([variable(POLICY, "http://127.0.0.1:8190"), uses])
        );
    }
}

#[test]
fn an_opa_that_is_not_redirected_is_left_as_it_is() {
    let pod = opa_pod(json!({"env": [variable(POLICY, "http://policy")]}));
    let pod = annotated(pod, &[("redirect-opa", "false")]);
    assert_eq!(
        injected(&pod)["spec"]["containers"],
        pod["spec"]["containers"]
    );
    assert_eq!(inherited(&pod), [variable(UPSTREAM, "http://policy")]);
    assert_refused(
        annotated(pod, &[("redirect-opa", "flase")]).to_string(),
        &[],
        "redirect-opa must be",
    );
}

#[test]
fn several_sources_need_an_annotation() {
    let pod = opa_pod(
        json!({"envFrom": [{"configMapRef": {"name": "a"}}, {"configMapRef": {"name": "b"}}]}),
    );
    assert_refused(
        pod.to_string(),
        &[],
        r#"which of ["a", "b"] gives OPA its POLICY_BASE_URL: set the annotation policy-sidecar/upstream-url"#,
    );
    let pod = annotated(
        pod,
        &[("upstream-url", "https://policy"), ("entitlements-url", "")],
    );
    assert_eq!(inherited(&pod), [variable(UPSTREAM, "https://policy")]);
}

#[test]
fn an_empty_url_or_the_sidecars_own_is_no_upstream() {
    for url in [
        "",
        "http://127.0.0.1:8190",
        "http://localhost:8190/",
        "http://[::1]:8190",
    ] {
        let pod = opa_pod(json!({"env": [variable(POLICY, url)]}));
        assert!(inherited(&pod).is_empty(), "{url}");
    }
    let neighbour = opa_pod(json!({"env": [variable(POLICY, "http://localhost:8080")]}));
    assert_eq!(
        inherited(&neighbour),
        [variable(UPSTREAM, "http://localhost:8080")]
    );
}

#[test]
fn a_url_that_would_stop_the_sidecar_is_refused_at_injection() {
    for url in [
        "http://policy/api",
        "policy:80",
        "http://me:secret@policy",
        "http://policy?a",
    ] {
        let pod = opa_pod(json!({"env": [variable(ENTITLEMENTS, url)]}));
        assert_refused(
            pod.to_string(),
            &[],
            "ENTITLEMENTS_BASE_URL is not scheme://host[:port]",
        );
    }
}
