//! Turns `NAME=VALUE` arguments and CSV cells into JSON attributes. A value is a string unless its
//! name ends in `:json` or `:bool`.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow, bail, ensure};
use serde_json::{Value, value::RawValue};

use super::{
    forms::{self, Place},
    json_entry::describe_attributes,
    values::{self, ValueKind},
};

/// The type that a `:json`, `:bool` or `:text` suffix, or the sidecar's schema, gives an attribute.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ValueType {
    /// The value is stored as text, but callers refuse one that looks like a number or a boolean.
    Unspecified,
    Text,
    Json,
    Bool,
    /// A string in the schema. Unlike `:text`, that does not say that `NULL` is a real value.
    SchemaString,
    Integer,
    Number,
}

/// Splits the type suffix, if there is one, from a name.
pub(super) fn split_type(typed_name: &str) -> (&str, ValueType) {
    let (name, suffix) = typed_name.rsplit_once(':').unwrap_or((typed_name, ""));
    match suffix.trim().to_ascii_lowercase().as_str() {
        "json" => (name.trim_end(), ValueType::Json),
        "bool" => (name.trim_end(), ValueType::Bool),
        "text" => (name.trim_end(), ValueType::Text),
        _ => (typed_name, ValueType::Unspecified),
    }
}

/// Returns `"name":value`. It works on text, so that numbers keep every digit.
pub(super) fn json_member(name: &str, value_type: ValueType, text: &str) -> anyhow::Result<String> {
    let value = match value_type {
        ValueType::Unspecified | ValueType::Text | ValueType::SchemaString => Value::from(text).to_string(),
        ValueType::Integer => values::integer(text)
            .with_context(|| format!("{name}: {text:.40} is not an integer, which the schema requires; write digits only, as in 1234"))?
            .into(),
        ValueType::Number if values::is_number(text) => text.into(),
        ValueType::Number => bail!("{name}: {text:.40} is not a number, which the schema requires; write a number as 1234.5"),
        ValueType::Json if values::is_json(text) => text.into(),
        ValueType::Json => values::english_boolean(text).with_context(|| format!(
            "{name}: {text:.40} is not JSON; write a number as 1234.5, and text in double quotes"
        ))?.to_string(),
        ValueType::Bool => values::any_boolean(text)
            .with_context(|| format!("{name}: {text:.40} is not a boolean; write true or false"))?
            .to_string(),
    };
    Ok(format!("{}:{value}", Value::from(name)))
}

/// Tells the user why an attribute needs a type, and how to give it one.
pub(super) fn type_advice(name: &str) -> String {
    format!(
        "A number or a boolean that is stored as text can make a policy allow the wrong user. Write {name}:json for numbers, {name}:bool for booleans, or {name}:text for text"
    )
}

pub(super) fn list_advice(name: &str) -> String {
    format!(
        r#"A rule finds no items in text. Write a list as ["a","b"] under {name}:json, or write {name}:text for text"#
    )
}

/// Builds `user_detail` from arguments such as `country_code=NO` and `clearance:json=3`, or from
/// one argument that is a JSON object. A value that may not be meant as text adds a note.
pub fn parse_arguments(arguments: &[String], notes: &mut Vec<String>) -> anyhow::Result<String> {
    if let [json] = arguments
        && json.trim_start().starts_with('{')
    {
        let mut attributes = parse_object(json)?;
        // A patch removes an attribute with `null`.
        attributes.retain(|_, value| value.get() != "null");
        notes.extend(describe_attributes(&attributes).map(|(_, note)| format!("{note}.")));
        return Ok(json.clone());
    }
    let mut members = Vec::new();
    for argument in arguments {
        let (typed_name, value) = argument
            .split_once('=')
            .filter(|(name, _)| !name.is_empty())
            .context("expected NAME=TEXT, NAME:json=VALUE, or one JSON object by itself")?;
        let (name, value_type) = split_type(typed_name);
        if value_type == ValueType::Unspecified {
            forms::check(Place::AttributeName, name)?;
            if values::is_non_string_json(value)
                || ["true", "false"]
                    .iter()
                    .any(|it| value.eq_ignore_ascii_case(it))
            {
                bail!("{argument} may be text or JSON. {}", type_advice(name));
            }
            forms::check(Place::Cell, value).with_context(|| name.to_owned())?;
            if name != "country_code" {
                notes.extend(text_note(name, value));
                notes.extend(forms::describe_country_name(name));
                notes.extend(forms::describe_time_name(name));
            }
        }
        members.push(json_member(name, value_type, value)?);
    }
    Ok(format!("{{{}}}", members.join(",")))
}

/// Returns a note if a value that is sent as text may be meant as something else.
fn text_note(name: &str, value: &str) -> Option<String> {
    let kind = ValueKind::of(value);
    let advice = match kind {
        ValueKind::Text => return None,
        ValueKind::Null | ValueKind::Placeholder => {
            format!(
                "A rule finds the attribute set. Leave it out of a put, or patch {name}:json=null"
            )
        }
        ValueKind::List => list_advice(name),
        _ => type_advice(name),
    };
    let form = kind.description();
    Some(format!(
        "{name} is sent as text, although {value:.60} {form}. {advice}."
    ))
}

/// Refuses an object that looks like a whole request body instead of its `user_detail`.
fn parse_object(json: &str) -> anyhow::Result<BTreeMap<String, &RawValue>> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(json)
        .map_err(|error| anyhow!("the attributes are not valid JSON: {error}"))?;
    ensure!(
        !members.contains_key("user_detail"),
        "expected the attributes themselves, with no user_detail around them; jq .user_detail extracts them"
    );
    ensure!(
        !members.contains_key("ttl") && !members.contains_key("expires_at"),
        "ttl or expires_at would be stored as an attribute, and would not make the record expire; to set the expiry, use --ttl, or --until for an override; to store an attribute, use ttl:json=…"
    );
    Ok(members)
}

/// Whether an argument is clearly an attribute. A user id may contain `=` too.
pub fn is_assignment(argument: &str) -> bool {
    argument.split_once('=').is_some_and(|(name, _)| {
        name == "country_code" || split_type(name).1 != ValueType::Unspecified
    })
}
