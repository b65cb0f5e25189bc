//! Injects the sidecar in response to a Kubernetes AdmissionReview, for the `webhook` command.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    names::NAME,
    pod::{Injector, PatchOutcome},
};

const API_VERSION: &str = "admission.k8s.io/v1";
const KIND: &str = "AdmissionReview";

#[derive(Debug, thiserror::Error)]
pub enum InvalidReview {
    /// This omits the parser's message, which may quote the pod's secret environment variables.
    #[error(
        "the body is not an {KIND} with request.uid, kind and operation (line {line}, column {column})"
    )]
    Malformed { line: usize, column: usize },
    #[error("expected apiVersion {API_VERSION} and kind {KIND}")]
    WrongVersionOrKind,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AdmissionReview {
    api_version: String,
    kind: String,
    request: AdmissionRequest,
}

#[derive(Deserialize)]
struct AdmissionRequest {
    uid: String,
    kind: Value,
    operation: String,
    namespace: Option<String>,
    #[serde(default)]
    object: Value,
}

/// Returns the AdmissionReview to send back. A pod that opted in and cannot be injected is denied,
/// because without the sidecar its policies would read the Policy Service's outdated store.
pub fn review(injector: &Injector, body: &[u8]) -> Result<Value, InvalidReview> {
    let AdmissionReview {
        api_version,
        kind,
        request,
    } = serde_json::from_slice(body).map_err(|error| InvalidReview::Malformed {
        line: error.line(),
        column: error.column(),
    })?;
    if api_version != API_VERSION || kind != KIND {
        return Err(InvalidReview::WrongVersionOrKind);
    }

    let mut response = json!({"uid": request.uid, "allowed": true});
    let is_pod = request.kind["kind"] == "Pod" && request.kind["group"] == "";
    // A pod's containers cannot change once it exists.
    if is_pod && request.operation == "CREATE" {
        let mut pod = request.object.clone();
        match injector.patch(&mut pod) {
            Ok(PatchOutcome::NotOptedIn | PatchOutcome::AlreadyInjected) => {}
            Ok(PatchOutcome::Injected(warnings)) => {
                let warnings: Vec<_> = warnings.iter().map(ToString::to_string).collect();
                log_warnings(&request, &warnings);
                if !warnings.is_empty() {
                    response["warnings"] = warnings.into();
                }
                let patch = json_patch::diff(&request.object, &pod);
                response["patchType"] = "JSONPatch".into();
                response["patch"] = BASE64.encode(patch.to_string()).into();
            }
            Err(error) => {
                let message = format!("cannot inject {NAME}: {error}");
                response["allowed"] = false.into();
                response["status"] = json!({"code": 400, "message": message});
            }
        }
    }
    Ok(json!({"apiVersion": API_VERSION, "kind": KIND, "response": response}))
}

/// The API server shows warnings only to the pod's creator, which is usually a controller. So
/// they are logged too.
fn log_warnings(request: &AdmissionRequest, warnings: &[String]) {
    let namespace = request.namespace.as_deref();
    let metadata = &request.object["metadata"];
    let pod = metadata["name"]
        .as_str()
        .or(metadata["generateName"].as_str());
    for warning in warnings {
        tracing::warn!(namespace, pod, warning, "injected with a warning");
    }
}
