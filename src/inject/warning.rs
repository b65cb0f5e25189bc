//! Warnings about a pod that was injected but may not work, or about an assumption that was made.

use serde_json::Value;

use super::{
    annotations::{PodOptions, parse_quantity},
    fields,
    names::{ANNOTATION_PREFIX, OPT_IN_LABEL},
};

/// Keep each message within 256 characters, after which Kubernetes may truncate it.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PodWarning {
    #[error(
        "the container {0:?} is assumed to be OPA, as it is the only one. If it is, confirm that with the pod annotation {ANNOTATION_PREFIX}opa-container={0}. If not, this is the wrong workload to inject"
    )]
    OnlyContainer(String),
    #[error(
        "OPA has no ENTITLEMENTS_BASE_URL, and without one the sidecar exits and blocks the pod. Set the annotation {ANNOTATION_PREFIX}entitlements-url to it, or to \"\" if the sidecar's ConfigMap has it"
    )]
    NoEntitlements,
    #[error(
        "OPA has no POLICY_BASE_URL, so the sidecar has no upstream for proxying, mirroring or /translate. Set the annotation {ANNOTATION_PREFIX}upstream-url to the Policy Service, or to \"\" if the ConfigMap has it or none is needed"
    )]
    NoUpstream,
    #[error(
        "{variable} is assumed to be in OPA's {kind} {name:?}, which cannot be read here. If it is not, set the annotation {ANNOTATION_PREFIX}{annotation}"
    )]
    AssumedSource {
        variable: &'static str,
        kind: &'static str,
        name: String,
        annotation: &'static str,
    },
    #[error(
        "OPA's POLICY_BASE_URL may be the gateway. Once that routes to the sidecars, OPA reads their empty store and mirrored writes loop. Point it at the Policy Service's own Service first"
    )]
    Gateway,
    #[error(
        "the pod's own resources.{bound}.{resource} is less than its containers need with the sidecar, so Kubernetes will refuse it. Raise it, or lower the annotation {ANNOTATION_PREFIX}{resource}-{annotation}"
    )]
    OverPodResources {
        bound: &'static str,
        resource: &'static str,
        annotation: &'static str,
    },
    #[error(
        "the pod has resources of its own, which OPA now shares with the sidecar. Raise them by the sidecar's requests and limits, unless they include those already"
    )]
    SharedPodResources,
    #[error(
        "terminationGracePeriodSeconds is too short: the sidecar would be killed while its Service still sends it requests. Raise it, or lower the annotation {ANNOTATION_PREFIX}shutdown-delay"
    )]
    ShortGracePeriod,
    #[error(
        "the {kind} {key:?} is on the workload's own metadata, where it has no effect. Move it to the pod template"
    )]
    Misplaced { kind: &'static str, key: String },
    #[error(
        "an image of version 0.1 cannot run the injected probes, so its pod would stay at Init. Use 0.2.0 or later, in --image or the annotation {ANNOTATION_PREFIX}image"
    )]
    OldImage,
    #[error("the label {OPT_IN_LABEL} opts a pod in only with the value \"true\"")]
    UnknownLabelValue,
}

/// Checks a pod spec to which the sidecar has been added.
pub fn for_spec(spec: &Value, options: &PodOptions) -> Vec<PodWarning> {
    let mut warnings = pod_resources(spec);
    let grace = spec["terminationGracePeriodSeconds"].as_f64();
    let delay = options.shutdown_delay.as_secs_f64();
    if delay > 0.0 && grace.unwrap_or(30.0) <= delay {
        warnings.push(PodWarning::ShortGracePeriod);
    }
    warnings
}

/// Kubernetes requires pod-level resources to cover the sum of the running containers' requests, and
/// the limit of each container.
fn pod_resources(spec: &Value) -> Vec<PodWarning> {
    if spec["resources"]
        .as_object()
        .is_none_or(|own| own.is_empty())
    {
        return Vec::new();
    }
    let amount = |owner: &Value, bound: &str, resource: &str| {
        let amount = &owner["resources"][bound][resource];
        amount.as_f64().or_else(|| parse_quantity(amount.as_str()?))
    };
    let mut warnings = Vec::new();
    for resource in ["cpu", "memory"] {
        let amounts = |bound| {
            fields::running_containers(spec).filter_map(move |it| amount(it, bound, resource))
        };
        let requests: f64 = amounts("requests").sum();
        let highest_limit = amounts("limits").fold(0.0, f64::max);
        for (bound, needed, annotation) in [
            ("requests", requests, "request"),
            ("limits", requests, "request"),
            ("limits", highest_limit, "limit"),
        ] {
            // Millicores do not add up exactly.
            if amount(spec, bound, resource).is_some_and(|own| own < needed - 1e-9) {
                warnings.push(PodWarning::OverPodResources {
                    bound,
                    resource,
                    annotation,
                });
            }
        }
    }
    if warnings.is_empty() {
        warnings.push(PodWarning::SharedPodResources);
    }
    warnings
}

/// Checks for a label with an unknown value, and for labels and annotations that are in `outer`, the
/// metadata around a pod template, instead of in the template.
pub fn for_metadata(outer: &[Value], template: &Value) -> Vec<PodWarning> {
    let own = &template["metadata"];
    let label = &own["labels"][OPT_IN_LABEL];
    let mut warnings = Vec::new();
    if !label.is_null() && ![Value::from("true"), "false".into(), false.into()].contains(label) {
        warnings.push(PodWarning::UnknownLabelValue);
    }
    for (kind, field) in [("label", "labels"), ("annotation", "annotations")] {
        let entries = outer
            .iter()
            .filter_map(|metadata| metadata[field].as_object())
            .flatten();
        let ignored = entries.filter(|(key, value)| {
            key.starts_with(ANNOTATION_PREFIX) && own[field][key] != **value
        });
        warnings.extend(ignored.map(|(key, _)| PodWarning::Misplaced {
            kind,
            key: key.clone(),
        }));
    }
    warnings
}
