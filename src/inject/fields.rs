//! Type-checked access to a pod's JSON. As in Kubernetes, a null is the same as a missing field.

use serde_json::{Map, Value, json};

use super::error::InjectError;

pub fn malformed(field: &str, expected: &'static str) -> InjectError {
    InjectError::Malformed {
        field: field.to_owned(),
        expected,
    }
}

/// Returns the `name` of a container, variable, volume or reference.
pub fn name(item: &Value) -> &str {
    item["name"].as_str().unwrap_or_default()
}

pub fn list<'a>(parent: &'a Value, field: &str) -> Result<&'a [Value], InjectError> {
    match &parent[field] {
        Value::Null => Ok(&[]),
        Value::Array(items) if items.iter().all(Value::is_object) => Ok(items),
        _ => Err(malformed(field, "a list of mappings")),
    }
}

/// Creates the list if it is missing.
pub fn list_mut<'a>(parent: &'a mut Value, field: &str) -> Result<&'a mut Vec<Value>, InjectError> {
    or_insert(parent, field, json!([]))?
        .as_array_mut()
        .ok_or_else(|| malformed(field, "a list"))
}

/// Returns the pod's `labels` or `annotations`, and creates the mapping if it is missing.
pub fn metadata_mut<'a>(
    pod: &'a mut Value,
    field: &str,
) -> Result<&'a mut Map<String, Value>, InjectError> {
    let metadata = or_insert(pod, "metadata", json!({}))?;
    or_insert(metadata, field, json!({}))?
        .as_object_mut()
        .ok_or_else(|| malformed(field, "a mapping"))
}

fn or_insert<'a>(
    parent: &'a mut Value,
    field: &str,
    empty: Value,
) -> Result<&'a mut Value, InjectError> {
    let parent = parent
        .as_object_mut()
        .ok_or_else(|| malformed(field, "inside a mapping"))?;
    let value = parent.entry(field).or_insert(Value::Null);
    if value.is_null() {
        *value = empty;
    }
    Ok(value)
}

/// Whether an init container keeps running beside the pod's main containers.
pub fn is_native_sidecar(container: &Value) -> bool {
    container["restartPolicy"] == "Always"
}

/// Returns the main containers and the native sidecars.
pub fn running_containers(spec: &Value) -> impl Iterator<Item = &Value> {
    let [containers, init] =
        ["containers", "initContainers"].map(|name| list(spec, name).unwrap_or_default());
    containers
        .iter()
        .chain(init.iter().filter(|it| is_native_sidecar(it)))
}
