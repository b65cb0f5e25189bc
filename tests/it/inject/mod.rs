//! Tests of the `inject` command, and helpers that build and inspect pods.

mod properties;
mod refusals;
mod sidecar;
mod streams;
mod urls;
pub mod warnings;

use std::io::{Seek, Write};
use std::process::Output;

use policy_sidecar::inject::manifest;
use serde_json::{Value, json};

use crate::support::binary;

pub const IMAGE: &str = "policy-sidecar:0.2.0";

fn run(input: impl AsRef<[u8]>, args: &[&str]) -> Output {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_ref()).unwrap();
    stdin.rewind().unwrap();
    let image: &[&str] = if args.contains(&"--image") {
        &[]
    } else {
        &["--image", IMAGE]
    };
    let mut command = binary();
    command
        .arg("inject")
        .args(image)
        .args(args)
        .stdin(stdin)
        .output()
        .unwrap()
}

pub fn inject(input: impl AsRef<[u8]>, args: &[&str]) -> String {
    let output = run(input, args);
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_refused(input: impl AsRef<[u8]>, args: &[&str], message: &str) {
    let output = run(input, args);
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(error.contains(message), "{message:?} is not in {error:?}");
    assert_eq!(output.status.code(), Some(1));
    assert!(output.stdout.is_empty(), "there is partial output");
}

pub fn injected(pod: &Value) -> Value {
    serde_json::from_str(&inject(pod.to_string(), &[])).unwrap()
}

/// Parses manifests with the product's own reader, which scripts/check-k8s compares with kubectl.
pub fn objects(text: &str) -> Vec<Value> {
    let objects = manifest::documents(text).map(|document| document.unwrap().object);
    objects.filter(Value::is_object).collect()
}

pub fn pod(spec: Value) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "opa", "labels": {"policy-sidecar/inject": "true"}},
        "spec": spec,
    })
}

/// Builds an opted-in pod whose only container is OPA, with these fields.
pub fn opa_pod(mut container: Value) -> Value {
    container["name"] = "opa".into();
    pod(json!({"containers": [container]}))
}

pub fn annotated(mut pod: Value, annotations: &[(&str, &str)]) -> Value {
    for (name, value) in annotations {
        pod["metadata"]["annotations"][format!("policy-sidecar/{name}")] = (*value).into();
    }
    pod
}

/// Returns the last item of `list` with this name, or null.
pub fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    let found = list
        .as_array()
        .into_iter()
        .flatten()
        .rfind(|item| item["name"] == name);
    found.unwrap_or(&Value::Null)
}

pub fn sidecar_of(pod: &Value) -> &Value {
    named(&pod["spec"]["initContainers"], "policy-sidecar")
}
