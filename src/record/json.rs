//! Checks JSON and strips its spacing, leaving every string and number as it was written.

use std::{collections::HashSet, fmt};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Problem;

/// Objects and arrays inside one another, the body itself included.
pub const MAX_NESTING: usize = 32;

pub(super) struct Member<'a> {
    pub name: String,
    written_name: &'a RawValue,
    pub value: &'a RawValue,
}

impl Member<'_> {
    /// Appends `"name":value`. `depth` is that of the object that holds the member.
    pub fn write(&self, depth: usize, out: &mut String) -> Result<(), Problem> {
        out.push_str(self.written_name.get());
        out.push(':');
        write(self.value, depth + 1, out).map_err(|problem| problem.within(&*self.name))
    }
}

pub(super) fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Problem> {
    serde_json::from_str(text)
        .map_err(|error| Problem::new("json_invalid", format_args!("not valid JSON: {error}")))
}

/// The members of an object, in order.
pub(super) fn members(object: &RawValue) -> Result<Vec<Member<'_>>, Problem> {
    if !object.get().starts_with('{') {
        return Err(Problem::new("dict_type", "expected a JSON object"));
    }
    let mut seen = HashSet::new();
    let Pairs(pairs) = parse(object.get())?;
    let member = |(written_name, value)| {
        let name = string(written_name)?;
        if !seen.insert(name.clone()) {
            return Err(Problem::new("duplicate_key", "this key is given twice").within(name));
        }
        Ok(Member {
            name,
            written_name,
            value,
        })
    };
    pairs.into_iter().map(member).collect()
}

/// Half a surrogate pair is the one way in which a well-formed string fails to be text.
fn string(written: &RawValue) -> Result<String, Problem> {
    serde_json::from_str(written.get())
        .map_err(|_| Problem::new("string_unicode", "a \\u escape is half of a surrogate pair"))
}

fn write(value: &RawValue, depth: usize, out: &mut String) -> Result<(), Problem> {
    let text = value.get();
    match text.as_bytes().first() {
        Some(b'{' | b'[') if depth > MAX_NESTING => {
            let msg = format_args!("nested more than {MAX_NESTING} levels deep");
            return Err(Problem::new("too_deep", msg));
        }
        Some(b'{') => {
            out.push('{');
            for member in members(value)? {
                separate(out);
                member.write(depth, out)?;
            }
            out.push('}');
        }
        Some(b'[') => {
            out.push('[');
            for (index, item) in parse::<Vec<&RawValue>>(text)?.into_iter().enumerate() {
                separate(out);
                write(item, depth + 1, out).map_err(|problem| problem.within(index))?;
            }
            out.push(']');
        }
        Some(b'"') => {
            string(value)?;
            out.push_str(text);
        }
        _ => out.push_str(text),
    }
    Ok(())
}

/// Adds a comma, unless an object or array has just been opened.
pub(super) fn separate(out: &mut String) {
    if !out.ends_with(['{', '[']) {
        out.push(',');
    }
}

/// A map type would hide a repeated key.
struct Pairs<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Pairs<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Pairs(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Pairs<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(pair) = map.next_entry()? {
            self.0.push(pair);
        }
        Ok(self)
    }
}
