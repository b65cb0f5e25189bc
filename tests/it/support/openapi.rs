//! Checks every response that a test receives against the OpenAPI document.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
};

use http::Method;
use jsonschema::Validator;
use parking_lot::Mutex;
use policy_sidecar::api::paths::{self, TRANSLATE_PATH};
use serde_json::Value;

use super::TestResponse;

pub static DOCUMENT: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(policy_sidecar::api::OPENAPI).unwrap());
static VALIDATORS: LazyLock<Mutex<HashMap<String, Arc<Validator>>>> = LazyLock::new(Mutex::default);

/// Returns each operation's method and path.
pub fn operations() -> Vec<(String, String)> {
    let mut operations = Vec::new();
    for (path, item) in DOCUMENT["paths"].as_object().unwrap() {
        let keys = item.as_object().unwrap().keys();
        let methods = keys.filter(|key| *key != "parameters");
        operations.extend(methods.map(|method| (method.to_uppercase(), path.clone())));
    }
    operations
}

fn resolved(node: &Value) -> &Value {
    node["$ref"]
        .as_str()
        .map_or(node, |pointer| DOCUMENT.pointer(&pointer[1..]).unwrap())
}

pub(super) fn assert_documented(method: &Method, path: &str, reply: &TestResponse) {
    let mut routes = DOCUMENT["paths"].as_object().unwrap().keys();
    let Some(route) = routes.find(|route| paths::matches(route, path)) else {
        return;
    };
    // The document does not describe responses that come from the Policy Service.
    if reply.headers.contains_key("via") || (route == TRANSLATE_PATH && reply.status != 200) {
        return;
    }
    let (status, operation) = (
        reply.status,
        &DOCUMENT["paths"][route][method.as_str().to_lowercase()],
    );
    if operation.is_null() {
        return assert!(
            matches!(status, 404 | 405),
            "{method} {route} is not documented, yet gave {status}"
        );
    }
    let response = resolved(&operation["responses"][status.to_string()]);
    assert!(
        response.is_object(),
        "{method} {route} does not document {status}: {}",
        reply.text()
    );
    for name in response["headers"].as_object().unwrap().keys() {
        assert!(
            reply.headers.contains_key(name),
            "{status} from {method} {route} lacks {name}"
        );
    }
    let schema = resolved(&response["content"][reply.header("content-type")]["schema"]);
    let compile = || {
        // A schema may refer to other schemas of the document.
        let mut root = schema.clone();
        root["components"] = DOCUMENT["components"].clone();
        Arc::new(jsonschema::validator_for(&root).unwrap())
    };
    let validator = VALIDATORS
        .lock()
        .entry(schema.to_string())
        .or_insert_with(compile)
        .clone();
    match serde_json::from_slice(&reply.body) {
        Ok(body) => assert!(
            validator.is_valid(&body),
            "{status} from {method} {route} is off its schema: {body}"
        ),
        // A record may hold a number that is JSON, yet too large for `Value`.
        Err(error) => assert!(
            error.to_string().starts_with("number out of range"),
            "{error}"
        ),
    }
}
