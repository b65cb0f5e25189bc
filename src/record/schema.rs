//! Loads the operator's JSON Schema for `user_detail`, and validates attributes against it.

use std::sync::Arc;

use jsonschema::{ValidationError, Validator, error::ValidationErrorKind::*};
use serde_json::Value;

use super::{attributes::Attributes, problem::Problem};

/// The JSON Schema keywords whose value may be an object.
const KEYWORDS: &str = "properties patternProperties additionalProperties unevaluatedProperties \
    propertyNames dependentSchemas dependentRequired definitions if then else not const default";

#[derive(Clone)]
pub struct Schema {
    validator: Arc<Validator>,
    json: Arc<str>,
}

/// Whether attributes are a whole record, or only part of one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Completeness {
    Whole,
    Partial,
}

impl Schema {
    /// jsonschema is built without its fetchers, so a `$ref` to another document is an error.
    pub fn parse(text: &str) -> Result<Self, String> {
        let schema: Value =
            serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
        check_root(&schema)?;
        match jsonschema::validator_for(&schema) {
            Ok(validator) => Ok(Self { validator: validator.into(), json: schema.to_string().into() }),
            Err(error) if matches!(error.kind(), Referencing(_)) => {
                Err("it has a $ref or $schema that leads outside it, or nowhere; nothing is fetched, so copy the target into $defs".into())
            }
            Err(error) => Err(format!("it is not a JSON Schema, at #{}: {}", error.instance_path(), error.masked())),
        }
    }

    pub fn as_json(&self) -> &str {
        &self.json
    }

    pub(super) fn check(
        &self,
        attributes: &Attributes,
        completeness: Completeness,
    ) -> Result<(), Problem> {
        let too_large = |_| {
            Problem::new(
                "schema",
                "a number is too large to be checked against the schema",
            )
        };
        let detail: Value = serde_json::from_str(attributes.as_json()).map_err(too_large)?;
        let error = match completeness {
            Completeness::Whole => self.validator.validate(&detail).err(),
            Completeness::Partial => self.validator.iter_errors(&detail).find(applies_to_part),
        };
        error.map_or(Ok(()), |error| Err(to_problem(&error, &detail)))
    }
}

/// An error does not count if it is about a missing attribute, or about the `null` that removes one.
fn applies_to_part(error: &ValidationError) -> bool {
    let depth = error.instance_path().as_str().matches('/').count();
    match (depth, error.kind()) {
        (0, Required { .. } | MinProperties { .. }) => false,
        (0, AnyOf { context } | OneOfNotValid { context }) => context
            .iter()
            .all(|branch| branch.iter().any(applies_to_part)),
        (1, _) => !error.instance().is_null(),
        _ => true,
    }
}

/// Refuses another draft, and an attribute that is placed outside `properties`. A validator ignores
/// unknown keywords, so such a schema would silently check nothing.
fn check_root(schema: &Value) -> Result<(), String> {
    if schema["$schema"]
        .as_str()
        .is_some_and(|draft| !draft.contains("/2020-12/"))
    {
        return Err(
            "its $schema is not draft 2020-12; remove $schema, or set it to that draft".into(),
        );
    }
    let is_known = |key: &str| {
        key.starts_with('$') || key.starts_with("x-") || KEYWORDS.split(' ').any(|it| it == key)
    };
    let mut members = schema.as_object().into_iter().flatten();
    match members.find(|(key, value)| value.is_object() && !is_known(key)) {
        Some((key, _)) => Err(format!(
            "{key:?} is not a JSON Schema keyword; attributes go inside \"properties\""
        )),
        None => Ok(()),
    }
}

/// Converts a schema error. The message omits the value, and the path ends at the attribute.
fn to_problem(error: &ValidationError, detail: &Value) -> Problem {
    let mut problem = Problem::new("schema", error.masked());
    let mut parent = detail;
    for step in error.instance_path().as_str().split('/').skip(1) {
        // Digits are an index only inside an array, since an object's key may be digits too.
        let step: Value = match step.parse::<usize>() {
            Ok(index) if parent.is_array() => index.into(),
            _ => step.replace("~1", "/").replace("~0", "~").into(),
        };
        parent = match &step {
            Value::String(name) => &parent[name],
            index => &parent[index.as_u64().unwrap_or_default() as usize],
        };
        problem.loc.push(step);
    }
    problem.loc.extend(match error.kind() {
        Required { property } => Some(property.clone()),
        AdditionalProperties { unexpected } | UnevaluatedProperties { unexpected } => {
            unexpected.first().map(|name| name.as_str().into())
        }
        _ => None,
    });
    problem
}
