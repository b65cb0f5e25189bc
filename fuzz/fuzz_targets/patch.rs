//! Fuzzes PATCH against a reference implementation of JSON Merge Patch (RFC 7396). The input is a
//! PUT body, a newline and a PATCH body.

#![no_main]

use policy_sidecar_fuzz::record::{Patch, Rules, Update};
use serde_json::{Value, json};

fn merge(target: &mut Value, patch: &Value) {
    let Value::Object(changes) = patch else {
        return target.clone_from(patch);
    };
    if !target.is_object() {
        *target = json!({});
    }
    for (name, change) in changes {
        match change {
            Value::Null => drop(target.as_object_mut().unwrap().remove(name)),
            _ => merge(&mut target[name], change),
        }
    }
}

libfuzzer_sys::fuzz_target!(|bodies: &str| {
    let rules = Rules::default();
    let Some((put, patch)) = bodies.split_once('\n') else {
        return;
    };
    let (Ok(old), Ok(parsed)) = (Update::parse(put, &rules), Patch::parse(patch)) else {
        return;
    };
    let Ok(new) = parsed.apply(&old.attributes, &rules) else {
        return;
    };
    // A valid body may contain numbers that `Value` cannot represent.
    let texts = [old.attributes.as_json(), patch, new.as_json()];
    let [Ok(mut expected), Ok(patch), Ok(new)] = texts.map(serde_json::from_str::<Value>) else {
        return;
    };
    merge(&mut expected, &patch["user_detail"]);
    if let Some(Value::String(code)) = expected.get_mut("country_code") {
        *code = code.trim().to_ascii_uppercase();
    }
    assert_eq!(new, expected);
});
