//! Reads what we need from the syntax tree that `opa parse --format json` prints.

use serde_json::{Map, Value, json};

/// A package name or a reference, such as `["data", "osdu", "instance"]`.
pub type Reference = Vec<String>;

pub fn package(module: &Value) -> Reference {
    fixed_prefix(&module["package"]["path"])
}

/// Returns every reference in the module, imports included.
pub fn references(node: &Value) -> Vec<Reference> {
    let mut found: Vec<_> = children(node).into_iter().flat_map(references).collect();
    if node["type"] == "ref" {
        found.push(fixed_prefix(&node["value"]));
    }
    found
}

/// Returns the steps of a reference, up to the first one that is computed.
fn fixed_prefix(terms: &Value) -> Reference {
    let terms = items(terms).iter().enumerate();
    terms
        .take_while(|(index, term)| term["type"] == if *index == 0 { "var" } else { "string" })
        .filter_map(|(_, term)| Some(term["value"].as_str()?.into()))
        .collect()
}

/// Returns each definition of the rule `name`.
pub fn definitions<'a>(module: &'a Value, name: &str) -> Vec<&'a Value> {
    let is_named = |head: &Value| head["name"] == name || head["ref"][0]["value"] == name;
    let rules = items(&module["rules"]).iter();
    rules.filter(|rule| is_named(&rule["head"])).collect()
}

/// Returns the terms in the heads of a definition and of its `else` branches.
pub fn values(definition: &Value) -> impl Iterator<Item = &Value> {
    let branches = std::iter::successors(Some(definition), |rule| rule.get("else"));
    branches.map(|rule| &rule["head"]["value"])
}

/// Whether any object literal has `any_of` or `none_of` as a key.
pub fn has_operator(node: &Value) -> bool {
    let is_operator = |key: &Value| key == "any_of" || key == "none_of";
    let mut entries = items(&node["value"]).iter();
    (node["type"] == "object" && entries.any(|entry| is_operator(&entry[0]["value"])))
        || children(node).into_iter().any(has_operator)
}

/// Converts a value of `visible` to JSON. Each computed part is replaced with a valid one, so that
/// the literal parts can be validated.
pub fn visible_sample(term: &Value) -> Value {
    sample(term, 0)
}

fn sample(term: &Value, depth: usize) -> Value {
    let value = &term["value"];
    match term["type"].as_str().unwrap_or_default() {
        "string" | "number" | "boolean" | "null" => value.clone(),
        "array" | "set" => items(value)
            .iter()
            .map(|it| sample(it, depth + 1))
            .collect(),
        "object" => {
            let computed_key = if depth == 0 { "id" } else { "any_of" };
            let entries = items(value).iter().map(|entry| {
                let is_literal = entry[0]["type"] == "string";
                let key = entry[0]["value"].as_str().filter(|_| is_literal);
                let key = key.unwrap_or(computed_key);
                (key.to_owned(), sample(&entry[1], depth + 1))
            });
            entries.collect::<Map<_, _>>().into()
        }
        _ => match depth {
            0 => json!(true),
            1 => json!({"any_of": []}),
            2 => json!([]),
            _ => json!(""),
        },
    }
}

fn children(node: &Value) -> Vec<&Value> {
    match node {
        Value::Object(fields) => fields.values().collect(),
        other => items(other).iter().collect(),
    }
}

fn items(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}
