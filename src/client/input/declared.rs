//! Finds the types that the sidecar's JSON Schema declares for attributes.

use std::collections::{BTreeSet, HashMap};

use anyhow::Context;
use serde_json::Value;

use super::attribute::ValueType;

/// Returns the sidecar's schema, if it has one.
pub type FetchSchema<'a> = &'a dyn Fn() -> anyhow::Result<Option<Value>>;

/// The schema is fetched only if some attribute needs it.
pub(super) struct DeclaredTypes<'a> {
    fetch: FetchSchema<'a>,
    types: Option<HashMap<String, ValueType>>,
}

impl<'a> DeclaredTypes<'a> {
    pub fn new(fetch: FetchSchema<'a>) -> Self {
        Self { fetch, types: None }
    }

    pub fn of(&mut self, name: &str) -> anyhow::Result<ValueType> {
        // The sidecar takes only text for this one, whatever its schema says.
        if name == "country_code" {
            return Ok(ValueType::Unspecified);
        }
        let declared = self.all()?.get(name);
        Ok(declared.copied().unwrap_or(ValueType::Unspecified))
    }

    pub fn all(&mut self) -> anyhow::Result<&HashMap<String, ValueType>> {
        if self.types.is_none() {
            let schema = (self.fetch)().context("cannot get the sidecar's schema")?;
            self.types = schema.as_ref().map(property_types);
        }
        Ok(self.types.get_or_insert_default())
    }
}

fn property_types(root: &Value) -> HashMap<String, ValueType> {
    let mut types = HashMap::<&String, BTreeSet<&str>>::new();
    let objects = subschemas(root, root).into_iter();
    for (name, property) in objects
        .filter_map(|it| it["properties"].as_object())
        .flatten()
    {
        let names = subschemas(root, property).into_iter().flat_map(type_names);
        types
            .entry(name)
            .or_default()
            .extend(names.filter(|&it| it != "null"));
    }
    let value_type = |names: BTreeSet<&str>| match Vec::from_iter(names)[..] {
        ["string"] => ValueType::SchemaString,
        ["boolean"] => ValueType::Bool,
        ["integer"] => ValueType::Integer,
        ["number"] | ["integer", "number"] => ValueType::Number,
        ["array" | "object"] | ["array", "object"] => ValueType::Json,
        // To choose among several types would be to guess.
        _ => ValueType::Unspecified,
    };
    types
        .into_iter()
        .map(|(name, names)| (name.clone(), value_type(names)))
        .collect()
}

/// Returns `schema` and all that it refers to or combines, each once, as a `$ref` may be circular.
fn subschemas<'a>(root: &'a Value, schema: &'a Value) -> Vec<&'a Value> {
    let (mut found, mut pending) = (Vec::<&Value>::new(), vec![schema]);
    while let Some(schema) = pending.pop() {
        if found.iter().any(|&it| std::ptr::eq(it, schema)) {
            continue;
        }
        found.push(schema);
        let pointer = schema["$ref"].as_str().and_then(|it| it.strip_prefix('#'));
        pending.extend(pointer.and_then(|pointer| root.pointer(pointer)));
        for keyword in ["allOf", "anyOf", "oneOf"] {
            pending.extend(schema[keyword].as_array().into_iter().flatten());
        }
    }
    found
}

fn type_names(schema: &Value) -> Vec<&str> {
    let type_of = |value: &Value| match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    match (&schema["type"], &schema["enum"]) {
        (Value::String(name), _) => vec![name],
        (Value::Array(names), _) => names.iter().filter_map(Value::as_str).collect(),
        (_, Value::Array(values)) => values.iter().map(type_of).collect(),
        _ => vec![type_of(&schema["const"])],
    }
}
