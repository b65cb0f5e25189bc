//! Prepares one JSON entry for a batch, and points out what an exporter may have left in it.
//!
//! JSON has types, and a backup must restore whatever the store held. So nothing here is an error.

use std::{collections::BTreeMap, iter};

use serde_json::value::RawValue;

use super::{
    escapes::unescape,
    forms,
    messages::LineMessages,
    values::{self, ValueKind},
};
use crate::record::MAX_BODY_BYTES;

pub(super) struct JsonEntry<'a> {
    pub line: usize,
    pub text: &'a str,
    pub user: &'a str,
    pub user_detail: &'a str,
    /// The value of `escaped`, as a slice of `text`.
    pub escape_flags: Option<&'a str>,
    pub has_expires_at: bool,
}

impl JsonEntry<'_> {
    /// Returns the entry without the escapes that an export added.
    pub fn restored_text(&self, warnings: &mut LineMessages) -> String {
        if let Some(flags) = self.escape_flags {
            // The flags are not sent, because they can be as long as the record.
            let start = flags.as_ptr().addr() - self.text.as_ptr().addr();
            let text = [&self.text[..start], "0", &self.text[start + flags.len()..]].concat();
            return unescape(
                &text,
                flags.trim_matches('"').bytes().map(|flag| flag == b'1'),
            );
        }
        // An older export has no flags. Its escapes are its own if the record would not have fitted
        // with them, and very likely if the record's writer left other characters unescaped.
        let is_too_long = self.user_detail.len() + r#"{"user_detail":}"#.len() > MAX_BODY_BYTES;
        if !(is_too_long || (self.has_expires_at && !self.user_detail.is_ascii())) {
            return self.text.into();
        }
        let text = unescape(self.text, iter::repeat(true));
        if text != self.text {
            let warning = "the escapes of invisible characters are stored as characters, as an older export needs; the values are the same, but the ETag may differ";
            warnings.add(self.line, warning);
        }
        text
    }

    pub fn review(&self, warnings: &mut LineMessages) {
        if let Some(lookalike) = forms::describe_lookalike(self.user) {
            warnings.add(
                self.line,
                format!("{lookalike}; if it was pasted, retype it"),
            );
        }
        let attributes: BTreeMap<String, &RawValue> =
            serde_json::from_str(self.user_detail).unwrap_or_default();
        for (name, warning) in describe_attributes(&attributes) {
            warnings.add_about(name, self.line, warning);
        }
    }
}

/// Returns warnings on names and values that a rule may not expect, each with its attribute's name.
pub(super) fn describe_attributes<'a>(
    attributes: &'a BTreeMap<String, &RawValue>,
) -> impl Iterator<Item = (&'a str, String)> {
    let has_country = attributes.contains_key("country_code");
    let others = attributes
        .iter()
        .filter(|(name, _)| !["country_code", "managed_by"].contains(&name.as_str()));
    others.flat_map(move |(name, value)| {
        let warnings = [
            forms::describe_country_name(name).filter(|_| !has_country),
            forms::describe_time_name(name).filter(|_| forms::may_be_time_limit(name, value.get())),
            describe_value(name, value.get()),
        ];
        warnings
            .into_iter()
            .flatten()
            .map(|warning| (name.as_str(), warning))
    })
}

fn describe_value(name: &str, json: &str) -> Option<String> {
    let text = serde_json::from_str::<Option<String>>(json).ok()?;
    let text = text.as_deref().unwrap_or("null");
    let problem = match ValueKind::of(text) {
        ValueKind::Null | ValueKind::Placeholder => {
            "so a rule finds it set; if the value is missing, leave the attribute out"
        }
        // These are more often codes, such as `F` and `NO`.
        ValueKind::AmbiguousBoolean if values::any_boolean(text) == Some(false) => return None,
        ValueKind::Boolean | ValueKind::BooleanWord | ValueKind::AmbiguousBoolean => {
            "which is text; if it is a boolean, write true or false without quotes"
        }
        ValueKind::Bit | ValueKind::Number => {
            "which is text; if a rule compares it as a number or other JSON, remove the quotes"
        }
        ValueKind::List => "which is text; if it is a list, write a JSON array",
        ValueKind::Text => return None,
    };
    Some(format!("{name:.60} is stored as {json:.60}, {problem}"))
}
