//! Resolves YAML scalars as Kubernetes does: YAML 1.1 with Go's numbers, and no dates or base 60.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde_json::Value;

pub const BYTE_ORDER_MARK: char = '\u{feff}';
/// These end a line in YAML 1.1, but are ordinary text to our parser, which follows YAML 1.2.
pub const YAML_1_1_LINE_ENDS: [char; 3] = ['\u{85}', '\u{2028}', '\u{2029}'];

/// Resolves a scalar that has no quotes and no tag.
pub fn plain(text: &str) -> Result<Value, String> {
    Ok(match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" | "true" | "True" | "TRUE" => {
            true.into()
        }
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" | "false" | "False" | "FALSE" => {
            false.into()
        }
        _ if is_not_finite(text) => {
            return Err(format!(
                "Kubernetes cannot store the number {text}: put it in quotes"
            ));
        }
        _ => number(text).unwrap_or_else(|| text.into()),
    })
}

/// Resolves a tagged scalar. `core_tag` is the name after `!!`. An unknown tag gives a string.
pub fn tagged(text: &str, core_tag: Option<&str>) -> Result<Value, String> {
    let (tag, fits): (_, fn(&Value) -> bool) = match core_tag {
        Some(tag @ "null") => (tag, Value::is_null),
        Some(tag @ "bool") => (tag, Value::is_boolean),
        Some(tag @ "int") => (tag, |value| value.is_i64() || value.is_u64()),
        Some(tag @ "float") => (tag, Value::is_number),
        Some("binary") => return binary(text).ok_or("this !!binary is not base64 of UTF-8".into()),
        _ => return Ok(text.into()),
    };
    Some(plain(text)?)
        .filter(fits)
        .ok_or_else(|| format!("this value is not a !!{tag}"))
}

/// JSON has only strings for keys, so Kubernetes prints the others: `on:` becomes `"true"`.
pub fn key(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Number(number) if number.is_f64() => {
            Ok(float_key(number.as_f64().unwrap_or_default() as f32))
        }
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        Value::Object(_) => Err("a key is a mapping: is this a template, not yet rendered?".into()),
        Value::Array(_) | Value::Null => Err("a key is empty or a list".into()),
    }
}

/// Formats a number like Go's `%g` with the fewest digits.
fn float_key(number: f32) -> String {
    let scientific = format!("{number:e}");
    let parts = scientific.split_once('e');
    match parts.and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((digits, exponent)) if !(-4..6).contains(&exponent) => {
            format!("{digits}e{exponent:+03}")
        }
        _ => number.to_string(),
    }
}

fn binary(text: &str) -> Option<Value> {
    let bytes = BASE64.decode(text.replace('\n', "")).ok()?;
    String::from_utf8(bytes).ok().map(Value::from)
}

fn is_not_finite(text: &str) -> bool {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    matches!(unsigned, ".inf" | ".Inf" | ".INF") || matches!(text, ".nan" | ".NaN" | ".NAN")
}

fn number(text: &str) -> Option<Value> {
    let separates_digits = |(index, _)| {
        let is_digit = |index| text.as_bytes().get(index).is_some_and(u8::is_ascii_digit);
        is_digit(index - 1) && is_digit(index + 1)
    };
    let may_be_number = match text.bytes().next()? {
        b'0'..=b'9' | b'+' | b'-' => true,
        b'.' => text.match_indices('_').all(separates_digits),
        _ => false,
    };
    let digits = may_be_number.then(|| text.replace('_', ""))?;
    integer(&digits).or_else(|| {
        digits
            .parse()
            .ok()
            .filter(|float: &f64| float.is_finite())
            .map(Value::from)
    })
}

fn integer(text: &str) -> Option<Value> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (radix, digits) = match unsigned.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => (16, digits),
        Some(("0o" | "0O", digits)) => (8, digits),
        Some(("0b" | "0B", digits)) => (2, digits),
        _ if unsigned.starts_with('0') => (8, unsigned),
        _ => (10, unsigned),
    };
    // Only after a bare `0b` may the sign follow the prefix.
    if digits.starts_with(['+', '-']) && !text.starts_with("0b") {
        return None;
    }
    let magnitude = i128::from_str_radix(digits, radix).ok()?;
    let number = if text.starts_with('-') {
        -magnitude
    } else {
        magnitude
    };
    match i64::try_from(number) {
        Ok(number) => Some(number.into()),
        Err(_) if text.contains('+') => None,
        Err(_) => u64::try_from(number).ok().map(Value::from),
    }
}
