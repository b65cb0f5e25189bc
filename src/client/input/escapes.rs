//! Makes the escapes in an export reversible.
//!
//! An export prints invisible characters as `\uXXXX`, so that it is safe to show. But an ETag is a
//! hash of the stored text, and that text may hold such escapes itself. So a line gets the key
//! `escaped`, with one flag for each invisible character: 1 if it is stored as a character, and 0
//! if it is stored as an escape. Wrong flags can change an ETag, but never a value.

use std::{borrow::Cow, ops::Range};

use crate::record::is_invisible;

/// Adds the `escaped` key to an entry of the list, if it has any invisible character.
pub fn with_escape_flags(entry: &str) -> Cow<'_, str> {
    let flag = |(range, _): (Range<usize>, char)| {
        let is_escape = entry[range].starts_with('\\');
        if is_escape { '0' } else { '1' }
    };
    let flags: String = invisible_characters(entry).map(flag).collect();
    match entry.strip_suffix('}') {
        Some(start) if !flags.is_empty() => format!(r#"{start},"escaped":"{flags}"}}"#).into(),
        _ => entry.into(),
    }
}

/// Writes each invisible character whose flag is set as a character. `json` must be valid.
pub(super) fn unescape(json: &str, flags: impl Iterator<Item = bool>) -> String {
    let mut text = String::with_capacity(json.len());
    let mut copied = 0;
    for ((range, character), is_set) in invisible_characters(json).zip(flags) {
        if is_set {
            text.push_str(&json[copied..range.start]);
            text.push(character);
            copied = range.end;
        }
    }
    text + &json[copied..]
}

/// Finds the invisible characters that JSON allows in a string, whether they are escaped or not.
fn invisible_characters(json: &str) -> impl Iterator<Item = (Range<usize>, char)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        loop {
            let start = end + json.get(end..)?.find(|c| c == '\\' || c > '~')?;
            let (length, character) = first_character(&json[start..])?;
            end = start + length;
            if character > '~' && is_invisible(character) {
                return Some((start..end, character));
            }
        }
    })
}

/// Returns the length and the value of the first character. Any escape but a valid `\u` one is
/// returned as a backslash.
fn first_character(text: &str) -> Option<(usize, char)> {
    if !text.starts_with('\\') {
        return text.chars().next().map(|c| (c.len_utf8(), c));
    }
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    match char::decode_utf16([0, 6].into_iter().map_while(unit)).next() {
        Some(Ok(character)) => Some((6 * character.len_utf16(), character)),
        _ => Some((2, '\\')),
    }
}
