//! Compares a value with its recorded pattern. The value may have additional fields.

use serde_json::{Value, json};

#[track_caller]
pub fn assert_matches(case: &str, pattern: &Value, actual: Option<&Value>) {
    if let Err(difference) = compare("result", pattern, actual) {
        panic!("{case}: {difference}");
    }
}

/// `actual` is `None` where there is no value, which is not the same as `null`.
pub fn compare(at: &str, pattern: &Value, actual: Option<&Value>) -> Result<(), String> {
    let is_match = match (pattern, actual) {
        (_, None) => pattern == "<absent>",
        (Value::String(text), Some(actual)) if text.starts_with('<') => {
            matches_placeholder(text, actual)
        }
        (_, Some(actual)) if pattern["<includes>"].is_array() => {
            let items = items(actual);
            let is_there = |wanted| {
                items
                    .iter()
                    .any(|item| compare(at, wanted, Some(item)).is_ok())
            };
            pattern["<includes>"]
                .as_array()
                .unwrap()
                .iter()
                .all(is_there)
        }
        (_, Some(Value::String(text))) if pattern["<contains>"].is_array() => {
            let parts = pattern["<contains>"].as_array().unwrap();
            parts
                .iter()
                .all(|part| text.contains(part.as_str().unwrap()))
        }
        (Value::Object(fields), Some(Value::Object(actual))) => {
            return fields.iter().try_for_each(|(name, field)| {
                compare(&format!("{at}/{name}"), field, actual.get(name))
            });
        }
        (_, Some(Value::Array(actual))) if pattern["<by name>"].is_object() => {
            let named = actual
                .iter()
                .filter_map(|item| Some((item["name"].as_str()?, item.clone())));
            return compare(at, &pattern["<by name>"], Some(&named.collect()));
        }
        (Value::Array(items), Some(Value::Array(actual))) if items.len() == actual.len() => {
            return items.iter().enumerate().try_for_each(|(index, item)| {
                compare(&format!("{at}/{index}"), item, actual.get(index))
            });
        }
        (_, Some(actual)) => pattern == actual,
    };
    let found = || actual.map_or("nothing".into(), Value::to_string);
    is_match
        .then_some(())
        .ok_or_else(|| format!("{at}: expected {pattern}, found {:.2000}", found()))
}

fn matches_placeholder(kind: &str, actual: &Value) -> bool {
    match kind.trim_matches(['<', '>']) {
        "absent" => false,
        "string" => actual.is_string(),
        "integer" => actual.is_u64(),
        "object" => actual.is_object(),
        range => {
            let (least, most) = range.split_once("..").expect("a known kind");
            let most = if most.is_empty() { "inf" } else { most };
            let range = least.parse().unwrap()..=most.parse().unwrap();
            actual
                .as_f64()
                .is_some_and(|number: f64| range.contains(&number))
        }
    }
}

pub fn json_or_text(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|_| text.into())
}

/// Returns the items of an array, or of a comma-separated header such as `Allow`.
fn items(list: &Value) -> Vec<Value> {
    match list {
        Value::String(text) => text.split(',').map(|item| item.trim().into()).collect(),
        _ => list.as_array().cloned().unwrap_or_default(),
    }
}

#[test]
fn a_pattern_allows_additions_and_nothing_else() {
    for (pattern, kept, broken) in [
        (json!({"a": 1}), json!({"a": 1, "b": 2}), json!({"b": 1})),
        (json!({"a": null}), json!({"a": null}), json!({})),
        (json!({"a": "<absent>"}), json!({}), json!({"a": null})),
        (json!("<string>"), json!("any words"), json!(1)),
        (json!("<integer>"), json!(1), json!(1.5)),
        (json!("<1..2>"), json!(2), json!(3)),
        (json!([1, 2]), json!([1, 2]), json!([2, 1])),
        (json!([]), json!([]), json!([1])),
        (json!({"<includes>": [1]}), json!([2, 1]), json!([2])),
        (json!({"<includes>": ["A"]}), json!("B, A"), json!("AB")),
        (json!({"<contains>": ["b"]}), json!("abc"), json!("ac")),
        (
            json!({"<by name>": {"a": {}}}),
            json!([{"name": "b"}, {"name": "a"}]),
            json!([{"name": "b"}]),
        ),
    ] {
        assert_eq!(compare("", &pattern, Some(&kept)), Ok(()));
        assert!(compare("", &pattern, Some(&broken)).is_err(), "{pattern}");
    }
}
