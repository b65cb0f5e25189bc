//! The container name, label and annotations that users write in their manifests.

/// The name of the container, and the default name of its ConfigMap and Secret.
pub const NAME: &str = "policy-sidecar";
pub const OPT_IN_LABEL: &str = "policy-sidecar/inject";
pub const ANNOTATION_PREFIX: &str = "policy-sidecar/";

/// The names that may follow [`ANNOTATION_PREFIX`].
pub const ANNOTATIONS: [&str; 18] = [
    "opa-container",
    "image",
    "image-pull-secrets",
    "redirect-opa",
    "shutdown-delay",
    "upstream-url",
    "entitlements-url",
    "config-map",
    "secret",
    "mount-secrets",
    "mount-config-maps",
    "local-port",
    "service-port",
    "ops-port",
    "cpu-request",
    "cpu-limit",
    "memory-request",
    "memory-limit",
];
