//! Writes block-style YAML that means the same in versions 1.1 and 1.2. Any string that could be
//! read as something else is quoted.

use serde_json::{Map, Value};

use super::scalar::{self, BYTE_ORDER_MARK, YAML_1_1_LINE_ENDS};

/// A longer key needs the `? key` form.
const MAX_SIMPLE_KEY_BYTES: usize = 1000;

pub fn document(object: &Value, out: &mut String) {
    node(object, 0, out);
}

/// Continues the current line, indents further lines by `indent`, and ends with a newline.
fn node(value: &Value, indent: usize, out: &mut String) {
    match value {
        Value::Object(entries) if !entries.is_empty() => return mapping(entries, indent, out),
        Value::Array(items) if !items.is_empty() => return sequence(items, indent, out),
        Value::String(text) if can_be_block(text) => return block(text, indent, out),
        Value::String(text) => out.push_str(&inline(text)),
        other => out.push_str(&other.to_string()),
    }
    out.push('\n');
}

fn mapping(entries: &Map<String, Value>, indent: usize, out: &mut String) {
    for (key, value) in entries {
        pad(indent, out);
        let key = inline(key);
        if key.len() > MAX_SIMPLE_KEY_BYTES {
            out.push_str(&format!("? {key}\n"));
            pad(indent, out);
        } else {
            out.push_str(&key);
        }
        let own_lines = match value {
            Value::Object(entries) => !entries.is_empty(),
            Value::Array(items) => !items.is_empty(),
            _ => false,
        };
        out.push_str(if own_lines { ":\n" } else { ": " });
        node(value, indent + 2, out);
    }
}

fn sequence(items: &[Value], indent: usize, out: &mut String) {
    for item in items {
        pad(indent, out);
        out.push_str("- ");
        node(item, indent + 2, out);
    }
}

fn pad(indent: usize, out: &mut String) {
    if out.ends_with('\n') {
        out.extend(std::iter::repeat_n(' ', indent));
    }
}

/// Whether `text` can be a `|` block. White space at either end would need indicators that tools
/// treat differently.
fn can_be_block(text: &str) -> bool {
    let lines = text.strip_suffix('\n').unwrap_or(text);
    lines.contains('\n')
        && lines == lines.trim()
        && !lines.contains(|c| needs_escape(c) && c != '\n' && c != '\t')
}

fn block(text: &str, indent: usize, out: &mut String) {
    out.push_str(if text.ends_with('\n') { "|\n" } else { "|-\n" });
    for line in text.lines() {
        if !line.is_empty() {
            pad(indent, out);
        }
        out.push_str(line);
        out.push('\n');
    }
}

fn inline(text: &str) -> String {
    if can_be_unquoted(text) {
        return text.to_owned();
    }
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' | '\n' | '\t' => quoted.extend(c.escape_default()),
            c if needs_escape(c) => quoted.push_str(&format!("\\u{:04x}", u32::from(c))),
            c => quoted.push(c),
        }
    }
    quoted + "\""
}

fn can_be_unquoted(text: &str) -> bool {
    let after_dashes = text.strip_prefix("--").unwrap_or(text);
    after_dashes.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._/:@=".contains(c))
        && !text.ends_with(':')
        && matches!(scalar::plain(text), Ok(Value::String(_)))
}

fn needs_escape(c: char) -> bool {
    c.is_control()
        || YAML_1_1_LINE_ENDS.contains(&c)
        || matches!(c, BYTE_ORDER_MARK | '\u{fffe}' | '\u{ffff}')
}
