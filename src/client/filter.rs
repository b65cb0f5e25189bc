//! The `NAME=VALUE` conditions of `users list --where`.

use std::{collections::BTreeMap, str::FromStr};

use anyhow::Context;
use serde_json::{Map, Value, value::RawValue};

use super::input;

#[derive(Clone)]
pub struct AttributeFilter {
    name: String,
    /// With no type, `3` stands for both the number and the text, so that neither is overlooked.
    any_of: Vec<Value>,
}

impl FromStr for AttributeFilter {
    type Err = anyhow::Error;

    fn from_str(argument: &str) -> anyhow::Result<Self> {
        const EXPECTED: &str = "expected NAME=VALUE, which tests for equality";
        let is_name = |name: &str| !name.is_empty() && !name.ends_with(['!', '<', '>', ' ']);
        let (name, text) = (argument.split_once('='))
            .filter(|(name, text)| is_name(name) && !text.starts_with('='))
            .context(EXPECTED)?;
        let (name, any_of) = if name == "country_code" {
            // The sidecar stores it in capitals.
            (name.into(), vec![text.to_ascii_uppercase().into()])
        } else if input::is_assignment(argument) {
            let typed = input::parse_arguments(&[argument.into()], &mut Vec::new())?;
            let typed: Map<_, _> = serde_json::from_str(&typed)?;
            let (name, value) = typed.into_iter().next().context(EXPECTED)?;
            (name, vec![value])
        } else {
            // Spreadsheets and Python write `TRUE` and `True`.
            let boolean = text.to_ascii_lowercase().parse().ok().map(Value::Bool);
            let json = boolean.or_else(|| serde_json::from_str(text).ok());
            (name.into(), json.into_iter().chain([text.into()]).collect())
        };
        Ok(Self { name, any_of })
    }
}

impl AttributeFilter {
    /// `attributes` is a JSON object. An attribute that it lacks counts as `null`.
    pub fn matches(&self, attributes: &str) -> bool {
        let members: BTreeMap<String, &RawValue> =
            serde_json::from_str(attributes).unwrap_or_default();
        let json = members.get(&self.name).map_or("null", |it| it.get());
        serde_json::from_str(json).is_ok_and(|it| self.any_of.iter().any(|any| is_equal(any, &it)))
    }
}

/// As in Rego, 3 equals 3.0.
fn is_equal(a: &Value, b: &Value) -> bool {
    a == b || ((a.is_f64() || b.is_f64()) && a.as_f64() == b.as_f64())
}
