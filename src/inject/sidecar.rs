//! Builds the sidecar container that is injected, and its volumes.

use serde_json::{Value, json};

use super::{
    annotations::{Image, PodOptions, parse_quantity},
    error::InjectError,
    fields, inherited,
    names::NAME,
    warning::PodWarning,
};
use crate::config::settings::*;

/// This must match `USER` in the Dockerfile.
const IMAGE_USER: u32 = 65532;

pub struct SidecarSpec {
    pub container: Value,
    pub volumes: Vec<Value>,
}

/// `spec` is the pod's, and `opa` is OPA's container in it.
pub fn build(
    image: &Image,
    spec: &Value,
    opa: &Value,
    options: &PodOptions,
    warnings: &mut Vec<PodWarning>,
) -> Result<SidecarSpec, InjectError> {
    let image = options.image.as_ref().unwrap_or(image);
    if image.lacks_probe_command() {
        warnings.push(PodWarning::OldImage);
    }
    // These are exec probes, because Istio routes HTTP probes through its proxy, which may not start
    // until the startup probe has passed.
    let probe = |check, period, failures| {
        json!({
            "exec": {"command": [NAME, "probe", check]},
            "periodSeconds": period,
            "timeoutSeconds": 3,
            "failureThreshold": failures,
        })
    };
    let mut container = json!({
        "name": NAME,
        "image": image.0,
        "restartPolicy": "Always",
        "args": ["serve"],
        "envFrom": [
            {"configMapRef": {"name": options.config_map}},
            {"secretRef": {"name": options.secret, "optional": true}},
        ],
        "env": environment(opa, options, warnings)?,
        "ports": [
            {"name": "sidecar-api", "containerPort": options.service_port, "protocol": "TCP"},
            {"name": "sidecar-ops", "containerPort": options.ops_port, "protocol": "TCP"},
        ],
        "startupProbe": probe("ready", 1, 60),
        "readinessProbe": probe("ready", 5, 3),
        "livenessProbe": probe("live", 10, 3),
        "resources": resources(opa, options)?,
        "securityContext": security_context(spec),
        // This puts the reason for a failed start in `kubectl describe`.
        "terminationMessagePolicy": "FallbackToLogsOnError",
    });
    let (volumes, mounts) = volumes_and_mounts(options);
    if !mounts.is_empty() {
        container["volumeMounts"] = mounts.into();
    }
    Ok(SidecarSpec { container, volumes })
}

fn environment(
    opa: &Value,
    options: &PodOptions,
    warnings: &mut Vec<PodWarning>,
) -> Result<Vec<Value>, InjectError> {
    // The sidecar accepts brackets around an IPv4 address as well as an IPv6 one.
    let pod_address = |port| format!("[$(POD_IP)]:{port}");
    let delay = humantime::format_duration(options.shutdown_delay).to_string();
    let mut variables = vec![
        json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}),
        json!({"name": SIDECAR_LOCAL_ADDR.variable, "value": format!("127.0.0.1:{}", options.local_port)}),
        json!({"name": SIDECAR_SERVICE_ADDR.variable, "value": pod_address(options.service_port)}),
        json!({"name": SIDECAR_OPS_ADDR.variable, "value": pod_address(options.ops_port)}),
        json!({"name": SIDECAR_SHUTDOWN_DELAY.variable, "value": delay}),
    ];
    let mut inherited = inherited::variables(opa, options, warnings)?;
    // Server-side apply refuses a name that is given twice.
    inherited.retain(|other| {
        variables
            .iter()
            .all(|own| fields::name(own) != fields::name(other))
    });
    variables.extend(inherited);
    Ok(variables)
}

fn resources(opa: &Value, options: &PodOptions) -> Result<Value, InjectError> {
    let mut limits = json!({"memory": options.memory_limit});
    // There is no CPU limit by default, because throttling delays decisions. But if OPA has one, a
    // ResourceQuota may require one of every container.
    let under_quota = !opa["resources"]["limits"]["cpu"].is_null();
    let default_cpu_limit = under_quota.then_some("1");
    if let Some(cpu) = options.cpu_limit.as_deref().or(default_cpu_limit) {
        limits["cpu"] = cpu.into();
    }
    let (cpu, memory) = (&options.cpu_request, &options.memory_request);
    for (resource, request) in [("cpu", cpu), ("memory", memory)] {
        if let Some(limit) = limits[resource].as_str()
            && parse_quantity(request) > parse_quantity(limit)
        {
            return Err(InjectError::RequestOverLimit {
                resource,
                request: request.clone(),
                limit: limit.into(),
            });
        }
    }
    Ok(json!({"requests": {"cpu": cpu, "memory": memory}, "limits": limits}))
}

fn security_context(spec: &Value) -> Value {
    let mut context = json!({
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "readOnlyRootFilesystem": true,
        "runAsNonRoot": true,
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    // OpenShift refuses a fixed user, so name one only to avoid inheriting root.
    if spec["securityContext"]["runAsUser"] == 0 {
        context["runAsUser"] = IMAGE_USER.into();
    }
    context
}

/// Mounts whole directories, because a `subPath` mount is not updated when a certificate rotates.
fn volumes_and_mounts(options: &PodOptions) -> (Vec<Value>, Vec<Value>) {
    let mut volumes = Vec::new();
    let mut mounts = Vec::new();
    let mut add = |directory: String, kind: &str, source: Value| {
        // Volumes are numbered, because an object's name may be too long for one, or contain a dot.
        let name = format!("{NAME}-{}", volumes.len());
        let path = format!("/etc/{NAME}/{directory}");
        volumes.push(json!({"name": name, kind: source}));
        mounts.push(json!({"name": name, "mountPath": path, "readOnly": true}));
    };
    for name in &options.mount_secrets {
        let source = json!({"secretName": name});
        add(format!("secrets/{name}"), "secret", source);
    }
    for name in &options.mount_config_maps {
        let source = json!({"name": name});
        add(format!("config-maps/{name}"), "configMap", source);
    }
    (volumes, mounts)
}
