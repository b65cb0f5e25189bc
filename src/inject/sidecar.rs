//! The container that is injected, and its volumes.

use serde_json::{Value, json};

use super::{
    fields,
    image::Image,
    inherited,
    names::NAME,
    overrides::{Overrides, magnitude},
    refusal::Refusal,
    warning::Warning,
};
use crate::config::settings::*;

/// The Dockerfile's `USER`.
const IMAGE_USER: u32 = 65532;

pub struct Sidecar {
    pub container: Value,
    pub volumes: Vec<Value>,
}

pub fn build(
    image: &Image,
    spec: &Value,
    opa: &Value,
    overrides: &Overrides,
    warnings: &mut Vec<Warning>,
) -> Result<Sidecar, Refusal> {
    let image = overrides.image.as_ref().unwrap_or(image);
    if image.lacks_the_probe() {
        warnings.push(Warning::OldImage);
    }
    // Not HTTP: Istio sends those through its proxy, which may be waiting for this very probe.
    let probe = |question, period, failures| {
        json!({
            "exec": {"command": [NAME, "probe", question]},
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
            {"configMapRef": {"name": overrides.config_map}},
            {"secretRef": {"name": overrides.secret, "optional": true}},
        ],
        "env": environment(opa, overrides, warnings)?,
        "ports": [
            {"name": "sidecar-api", "containerPort": overrides.service_port, "protocol": "TCP"},
            {"name": "sidecar-ops", "containerPort": overrides.ops_port, "protocol": "TCP"},
        ],
        "startupProbe": probe("ready", 1, 60),
        "readinessProbe": probe("ready", 5, 3),
        "livenessProbe": probe("live", 10, 3),
        "resources": resources(opa, overrides)?,
        "securityContext": security_context(spec),
        // Puts the reason for a failed start in `kubectl describe`.
        "terminationMessagePolicy": "FallbackToLogsOnError",
    });
    let (volumes, mounts) = files(overrides);
    if !mounts.is_empty() {
        container["volumeMounts"] = mounts.into();
    }
    Ok(Sidecar { container, volumes })
}

fn environment(
    opa: &Value,
    overrides: &Overrides,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<Value>, Refusal> {
    // The brackets suit both address families.
    let on_pod = |port| format!("[$(POD_IP)]:{port}");
    let delay = humantime::format_duration(overrides.shutdown_delay).to_string();
    let mut variables = vec![
        json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}),
        json!({"name": SIDECAR_LOCAL_ADDR.variable, "value": format!("127.0.0.1:{}", overrides.local_port)}),
        json!({"name": SIDECAR_SERVICE_ADDR.variable, "value": on_pod(overrides.service_port)}),
        json!({"name": SIDECAR_OPS_ADDR.variable, "value": on_pod(overrides.ops_port)}),
        json!({"name": SIDECAR_SHUTDOWN_DELAY.variable, "value": delay}),
    ];
    let mut inherited = inherited::variables(opa, overrides, warnings)?;
    // Server-side apply refuses a name that is given twice.
    inherited.retain(|other| {
        variables
            .iter()
            .all(|own| fields::name(own) != fields::name(other))
    });
    variables.extend(inherited);
    Ok(variables)
}

fn resources(opa: &Value, overrides: &Overrides) -> Result<Value, Refusal> {
    let mut limits = json!({"memory": overrides.memory_limit});
    // Throttling delays decisions. But where OPA has a limit, a quota may demand one of everyone.
    let under_quota = !opa["resources"]["limits"]["cpu"].is_null();
    if let Some(cpu) = overrides
        .cpu_limit
        .as_deref()
        .or(under_quota.then_some("1"))
    {
        limits["cpu"] = cpu.into();
    }
    let (cpu, memory) = (&overrides.cpu_request, &overrides.memory_request);
    for (resource, request) in [("cpu", cpu), ("memory", memory)] {
        if let Some(limit) = limits[resource].as_str()
            && magnitude(request) > magnitude(limit)
        {
            let (request, limit) = (request.clone(), limit.into());
            return Err(Refusal::RequestOverLimit {
                resource,
                request,
                limit,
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

/// Whole directories, because a `subPath` mount never sees a renewed certificate.
fn files(overrides: &Overrides) -> (Vec<Value>, Vec<Value>) {
    let secrets = overrides.mount_secrets.iter().map(|name| {
        (
            format!("secrets/{name}"),
            "secret",
            json!({"secretName": name}),
        )
    });
    let config_maps = overrides.mount_config_maps.iter().map(|name| {
        (
            format!("config-maps/{name}"),
            "configMap",
            json!({"name": name}),
        )
    });
    secrets
        .chain(config_maps)
        .enumerate()
        .map(|(index, (directory, kind, source))| {
            // An object's name may be too long for a volume's, or hold a dot.
            let name = format!("{NAME}-{index}");
            let path = format!("/etc/{NAME}/{directory}");
            (
                json!({"name": name, kind: source}),
                json!({"name": name, "mountPath": path, "readOnly": true}),
            )
        })
        .unzip()
}
