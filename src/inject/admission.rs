//! Injection as the answer to a Kubernetes AdmissionReview.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    names::NAME,
    pod::{Injector, Outcome},
};

const API_VERSION: &str = "admission.k8s.io/v1";
const KIND: &str = "AdmissionReview";

#[derive(Debug, thiserror::Error)]
pub enum NotAReview {
    /// Without the parser's own words, which may quote the pod's environment.
    #[error(
        "the body is not an {KIND} with request.uid, kind and operation (line {line}, column {column})"
    )]
    Malformed { line: usize, column: usize },
    #[error("expected apiVersion {API_VERSION} and kind {KIND}")]
    OtherType,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Review {
    api_version: String,
    kind: String,
    request: Request,
}

#[derive(Deserialize)]
struct Request {
    uid: String,
    kind: Value,
    operation: String,
    namespace: Option<String>,
    #[serde(default)]
    object: Value,
}

/// A pod that opted in and cannot be injected is denied: without the sidecar, its policies would
/// ask the wrong store.
pub fn review(injector: &Injector, body: &[u8]) -> Result<Value, NotAReview> {
    let Review {
        api_version,
        kind,
        request,
    } = serde_json::from_slice(body).map_err(|error| NotAReview::Malformed {
        line: error.line(),
        column: error.column(),
    })?;
    if api_version != API_VERSION || kind != KIND {
        return Err(NotAReview::OtherType);
    }

    let mut response = json!({"uid": request.uid, "allowed": true});
    let is_pod = request.kind["kind"] == "Pod" && request.kind["group"] == "";
    // A pod's containers cannot change once it exists.
    if is_pod && request.operation == "CREATE" {
        let mut pod = request.object.clone();
        match injector.patch(&mut pod) {
            Ok(Outcome::NotOptedIn | Outcome::AlreadyInjected) => {}
            Ok(Outcome::Injected(warnings)) => {
                let warnings: Vec<_> = warnings.iter().map(ToString::to_string).collect();
                // The API server gives them to whoever creates the pod, which is most often a controller.
                for warning in &warnings {
                    let metadata = &pod["metadata"];
                    let pod = metadata["name"]
                        .as_str()
                        .or(metadata["generateName"].as_str());
                    tracing::warn!(
                        namespace = request.namespace,
                        pod,
                        warning,
                        "injected with a warning"
                    );
                }
                if !warnings.is_empty() {
                    response["warnings"] = warnings.into();
                }
                let patch = json_patch::diff(&request.object, &pod);
                response["patchType"] = "JSONPatch".into();
                response["patch"] = BASE64.encode(patch.to_string()).into();
            }
            Err(refusal) => {
                let message = format!("cannot inject {NAME}: {refusal}");
                response["allowed"] = false.into();
                response["status"] = json!({"code": 400, "message": message});
            }
        }
    }
    Ok(json!({"apiVersion": API_VERSION, "kind": KIND, "response": response}))
}
