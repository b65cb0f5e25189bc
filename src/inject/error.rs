//! The reasons why the sidecar cannot be injected into a pod that opted in.

use super::names::{ANNOTATION_PREFIX, ANNOTATIONS, OPT_IN_LABEL};

#[derive(Debug, thiserror::Error)]
pub enum InjectError {
    #[error("`{field}` must be {expected}")]
    Malformed {
        field: String,
        expected: &'static str,
    },
    #[error("the label {OPT_IN_LABEL} must be a string: write \"true\", with the quotes")]
    UnquotedLabel,
    #[error("unknown annotation {0:?}; the name after {ANNOTATION_PREFIX} must be one of: {known}", known = ANNOTATIONS.join(", "))]
    UnknownAnnotation(String),
    #[error("the annotation {ANNOTATION_PREFIX}{name} must be {expected}")]
    BadAnnotation {
        name: &'static str,
        expected: &'static str,
    },
    #[error(
        "cannot tell which of the containers {0:?} is OPA: name one in the annotation {ANNOTATION_PREFIX}opa-container"
    )]
    NoOpa(Vec<String>),
    #[error(
        "the annotation {ANNOTATION_PREFIX}opa-container names {0:?}, and the pod has only {1:?}"
    )]
    NoSuchContainer(String, Vec<String>),
    #[error(
        "the pod has the sidecar already, so --annotate would have no effect: inject the original manifest"
    )]
    AnnotateAfterInjection,
    #[error(
        "the {resource} request of {request} is over the limit of {limit}: set both {ANNOTATION_PREFIX}{resource}-request and {ANNOTATION_PREFIX}{resource}-limit"
    )]
    RequestOverLimit {
        resource: &'static str,
        request: String,
        limit: String,
    },
    #[error("the pod has a {0} named {1} already: rename it")]
    NameTaken(&'static str, String),
    #[error(
        "port {port} is taken by the container {container:?}: choose another in the annotation {ANNOTATION_PREFIX}{annotation}"
    )]
    PortTaken {
        port: u16,
        container: String,
        annotation: &'static str,
    },
    #[error(
        "OPA's {variable} is not scheme://host[:port]: set the sidecar's URL in the annotation {ANNOTATION_PREFIX}{annotation}"
    )]
    NotAnOrigin {
        variable: &'static str,
        annotation: &'static str,
    },
    #[error(
        "cannot tell which of {sources:?} gives OPA its {variable}: set the annotation {ANNOTATION_PREFIX}{annotation} to the URL, or to \"\" if the sidecar's ConfigMap has it"
    )]
    AmbiguousSource {
        variable: String,
        sources: Vec<String>,
        annotation: &'static str,
    },
    #[error(
        "with hostNetwork, any process on the node could take the sidecar's port and receive users' tokens: turn hostNetwork off"
    )]
    HostNetwork,
    #[error("the sidecar runs only on Linux, and this is a Windows pod")]
    Windows,
}
