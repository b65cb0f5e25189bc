//! Validates JSON and removes its white space, leaving every string and number as it was written.

use std::{borrow::Cow, collections::HashSet, fmt};

use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::problem::Problem;

/// The most levels of objects and arrays, counting the request body itself.
pub const MAX_NESTING: usize = 32;
/// This bounds memory, as a parsed member is many times the size of its text. It is more than fit
/// in the body of a PUT.
const MAX_MEMBERS: usize = 1 << 16;
/// serde_json would read an object that begins with this key as something else.
const RESERVED_KEY: &str = "$serde_json::private::RawValue";

/// One key of a JSON object, with its value.
pub(super) struct JsonMember<'a> {
    pub name: Cow<'a, str>,
    raw_name: &'a RawValue,
    pub value: &'a RawValue,
}

impl JsonMember<'_> {
    /// Whether the key is `name`. Another spelling of it, such as `countryCode` for `country_code`,
    /// is an error, because it would be silently ignored.
    pub fn is_named(&self, name: &str) -> Result<bool, Problem> {
        if self.name != name && canonical(&self.name).eq(canonical(name)) {
            let msg = format_args!("this key would have no effect; spell it {name}");
            return Err(Problem::new("misspelled_key", msg).within(&*self.name));
        }
        Ok(self.name == name)
    }

    /// Appends `"name":`.
    pub fn write_name(&self, out: &mut String) {
        out.push_str(self.raw_name.get());
        out.push(':');
    }

    /// Validates the value, and appends `"name":value`. `depth` is the nesting level of the object
    /// that contains the member.
    pub fn write(&self, depth: usize, out: &mut String) -> Result<(), Problem> {
        if self.name == RESERVED_KEY {
            return Err(Problem::new("value_error", "this key is reserved").within(RESERVED_KEY));
        }
        self.write_name(out);
        write(self.value, depth + 1, out).map_err(|problem| problem.within(&*self.name))
    }
}

/// Ignores the differences between `countryCode`, `country-code` and `COUNTRY_CODE`.
fn canonical(name: &str) -> impl Iterator<Item = u8> {
    let kept = name.bytes().filter(|byte| !matches!(byte, b'_' | b'-'));
    kept.map(|byte| byte.to_ascii_lowercase())
}

pub(super) fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Problem> {
    serde_json::from_str(text)
        .map_err(|error| Problem::new("json_invalid", format_args!("not valid JSON: {error}")))
}

/// Returns the members of an object in order. A duplicate key is an error.
pub(super) fn members(object: &RawValue) -> Result<Vec<JsonMember<'_>>, Problem> {
    if !object.get().starts_with('{') {
        return Err(Problem::new("dict_type", "expected a JSON object"));
    }
    let Pairs(pairs) = parse(object.get())?;
    let member = |(raw_name, value)| {
        Ok(JsonMember {
            name: string(raw_name)?,
            raw_name,
            value,
        })
    };
    let members = pairs
        .into_iter()
        .map(member)
        .collect::<Result<Vec<_>, _>>()?;
    match first_duplicate(&members) {
        Some(duplicate) => {
            Err(Problem::new("duplicate_key", "this key is given twice").within(&*duplicate.name))
        }
        None => Ok(members),
    }
}

fn first_duplicate<'a, 'b>(members: &'a [JsonMember<'b>]) -> Option<&'a JsonMember<'b>> {
    // Most objects are too small to be worth a set.
    if members.len() <= 8 {
        let is_repeated = |at: &usize| members[..*at].iter().any(|it| it.name == members[*at].name);
        return (0..members.len()).find(is_repeated).map(|at| &members[at]);
    }
    let mut seen = HashSet::new();
    members.iter().find(|member| !seen.insert(&member.name))
}

/// Writes members, which have already been validated, as an object.
pub(super) fn object(members: &[JsonMember]) -> String {
    let mut text = String::from("{");
    for member in members {
        push_comma(&mut text);
        member.write_name(&mut text);
        text.push_str(member.value.get());
    }
    text + "}"
}

/// Returns the keys of an object that has already been validated.
pub(super) fn names(object: &str) -> Vec<String> {
    let pairs = parse(object).map_or(Vec::new(), |Pairs(pairs)| pairs);
    let names = pairs.into_iter().flat_map(|(name, _)| string(name));
    names.map(Cow::into_owned).collect()
}

/// Returns the members of a request body. The error for an empty body shows `shape` as an example.
pub(super) fn body<'a>(text: &'a str, shape: &str) -> Result<Vec<JsonMember<'a>>, Problem> {
    if text.trim().is_empty() {
        let msg = format_args!("the body is empty; expected {shape}");
        return Err(Problem::new("missing", msg));
    }
    members(parse(text)?)
}

/// Decodes a JSON string. It is already well-formed, so only an unpaired surrogate can fail.
pub(super) fn string(raw: &RawValue) -> Result<Cow<'_, str>, Problem> {
    let inside = raw
        .get()
        .strip_prefix('"')
        .and_then(|it| it.strip_suffix('"'));
    if let Some(plain) = inside.filter(|it| !it.contains('\\')) {
        return Ok(plain.into());
    }
    serde_json::from_str(raw.get())
        .map(Cow::Owned)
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
                push_comma(out);
                member.write(depth, out)?;
            }
            out.push('}');
        }
        Some(b'[') => {
            out.push('[');
            for (index, item) in parse::<Vec<&RawValue>>(text)?.into_iter().enumerate() {
                push_comma(out);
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
pub(super) fn push_comma(out: &mut String) {
    if !out.ends_with(['{', '[']) {
        out.push(',');
    }
}

/// An object's keys and values as a list, because a map would hide a duplicate key.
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
            if self.0.len() == MAX_MEMBERS {
                return Err(A::Error::custom("an object has too many keys"));
            }
            self.0.push(pair);
        }
        Ok(self)
    }
}
