//! Tests of the `webhook` command, which they call over TLS as the Kubernetes API server does.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{
    inject::{IMAGE, annotated, injected, opa_pod, pod, warnings},
    support::*,
};

const UID: &str = "705ab4f5-6393-11e8-b7cc-42010a800002";

struct Webhook {
    address: String,
    authority: CertificateAuthority,
    process: Process,
    _certificate: Certificate,
}

impl Webhook {
    fn start() -> Self {
        let authority = CertificateAuthority::new();
        let certificate = authority.issue();
        let mut process = Process::spawn(
            binary()
                .args(["webhook", "--image", IMAGE, "--addr", "127.0.0.1:0"])
                .env("SIDECAR_TLS_CERT", &certificate.chain)
                .env("SIDECAR_TLS_KEY", &certificate.key),
        );
        let address = process.wait_for_listening()["webhook"]
            .as_str()
            .unwrap()
            .into();
        Self {
            address,
            authority,
            process,
            _certificate: certificate,
        }
    }

    /// Posts with the `timeout` query that the API server adds.
    fn post(&self, body: impl AsRef<[u8]>) -> TestResponse {
        let url = format!("https://{}/inject?timeout=5s", self.address);
        call("POST", &url)
            .trusting(&self.authority)
            .body(body)
            .send()
    }

    fn response(&self, review: &Value) -> Value {
        let mut body = self.post(review.to_string()).expect(200).json();
        assert_eq!(body["apiVersion"], "admission.k8s.io/v1");
        assert_eq!(body["kind"], "AdmissionReview");
        assert_eq!(body["response"]["uid"], UID);
        body["response"].take()
    }
}

pub fn review(operation: &str, pod: &Value) -> Value {
    json!({
        "apiVersion": "admission.k8s.io/v1",
        "kind": "AdmissionReview",
        "request": {
            "uid": UID,
            "kind": {"group": "", "version": "v1", "kind": "Pod"},
            "resource": {"group": "", "version": "v1", "resource": "pods"},
            "namespace": "osdu",
            "operation": operation,
            "object": pod,
            "oldObject": null,
            "dryRun": false,
        },
    })
}

/// Applies the JSON patch in an admission response to `pod`.
pub fn patched(pod: &Value, response: &Value) -> Value {
    assert_eq!(response["allowed"], true);
    assert_eq!(response["patchType"], "JSONPatch");
    let patch = BASE64_STANDARD
        .decode(response["patch"].as_str().unwrap())
        .unwrap();
    let patch: json_patch::Patch = serde_json::from_slice(&patch).unwrap();
    let mut pod = pod.clone();
    json_patch::patch(&mut pod, &patch).unwrap();
    pod
}

#[test]
fn the_patch_applied_equals_the_filters_output() {
    let webhook = Webhook::start();
    let from_secret = json!({"name": "POLICY_BASE_URL", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}});
    let native =
        |name| json!({"name": name, "restartPolicy": "Always", "fromTheFuture": {"a/b~c": 1}});
    let opa_is_native = pod(json!({
        "initContainers": [native("mesh"), native("opa"), {"name": "last"}],
        "containers": [{"name": "app"}],
        "volumes": [{"name": "bundles"}],
    }));
    for pod in [
        opa_pod(json!({})),
        opa_pod(json!({"env": null, "envFrom": [{"configMapRef": {"name": "opa-envs"}}]})),
        opa_pod(json!({"env": [from_secret, {"name": "OWNER", "value": "Tromsø \"$(A)\"\n"}]})),
        annotated(
            opa_is_native,
            &[("mount-secrets", "tls"), ("local-port", "9000")],
        ),
    ] {
        let response = webhook.response(&review("CREATE", &pod));
        assert_eq!(patched(&pod, &response), injected(&pod));
    }
}

#[test]
fn other_requests_are_allowed_and_unchanged() {
    let webhook = Webhook::start();
    let opted_in = opa_pod(json!({}));
    let mut unlabelled = opted_in.clone();
    unlabelled["metadata"] = json!({"generateName": "opa-"});
    let mut opted_out = opted_in.clone();
    opted_out["metadata"]["labels"]["policy-sidecar/inject"] = "false".into();
    let mut changed_by_another_webhook = injected(&opted_in);
    changed_by_another_webhook["spec"]["initContainers"][0]["image"] = "mirrored".into();
    let mut other_kind = review("CREATE", &opted_in);
    other_kind["request"]["kind"]["kind"] = "Eviction".into();

    for review in [
        review("CREATE", &unlabelled),
        review("CREATE", &opted_out),
        review("CREATE", &changed_by_another_webhook),
        review("UPDATE", &opted_in),
        review("DELETE", &Value::Null),
        review("CONNECT", &opted_in),
        other_kind,
    ] {
        assert_eq!(
            webhook.response(&review),
            json!({"uid": UID, "allowed": true}),
            "{review}"
        );
    }
}

#[test]
fn a_pod_that_cannot_be_injected_is_denied_with_the_cause() {
    let pod = annotated(opa_pod(json!({})), &[("ops-port", "http")]);
    let message = "cannot inject policy-sidecar: \
                   the annotation policy-sidecar/ops-port must be a port from 1024 to 65535";
    assert_eq!(
        Webhook::start().response(&review("CREATE", &pod)),
        json!({"uid": UID, "allowed": false, "status": {"code": 400, "message": message}})
    );
}

#[test]
fn what_is_not_a_review_gets_400_and_is_not_quoted() {
    let webhook = Webhook::start();
    let good = review("CREATE", &opa_pod(json!({}))).to_string();
    for body in [
        String::new(),
        r#"{"request": "hunter2"}"#.into(),
        good.replace("uid", "id"),
        good.replace("admission.k8s.io/v1", "admission.k8s.io/v1beta1"),
        good.replace("\"osdu\"", &"[".repeat(100_000)),
        good.replace("\"opa\"", &"[".repeat(100_000)),
    ] {
        let error = webhook.post(body).expect(400).text();
        assert!(
            error.contains("AdmissionReview") && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn a_review_is_limited_to_7_mib() {
    let webhook = Webhook::start();
    let mut body = review("CREATE", &opa_pod(json!({}))).to_string();
    body.push_str(&" ".repeat((7 << 20) - body.len()));
    assert_eq!(
        webhook.post(&body).expect(200).json()["response"]["patchType"],
        "JSONPatch"
    );
    webhook.post(body + " ").expect(413);
}

#[test]
fn it_does_not_start_without_a_certificate() {
    let mut process =
        Process::spawn(binary().args(["webhook", "--image", IMAGE, "--addr", "127.0.0.1:0"]));
    assert!(!process.wait_for_exit().success());
    assert!(process.output().contains("SIDECAR_TLS_CERT"));
}

#[test]
fn a_warning_is_short_and_appears_in_the_response_and_the_log() {
    let webhook = Webhook::start();
    for (pod, message, _) in warnings::pods_with_warnings() {
        let response = webhook.response(&review("CREATE", &pod));
        assert_eq!(patched(&pod, &response), injected(&pod));
        let warning = response["warnings"][0].as_str().unwrap();
        assert!(
            warning.contains(message) && warning.len() <= 256,
            "{warning}"
        );
        assert!(!webhook.process.logged("warning", warning).is_empty());
    }
    let complete = pod(json!({"containers": [warnings::complete_opa()]}));
    assert!(webhook.response(&review("CREATE", &complete))["warnings"].is_null());
}
