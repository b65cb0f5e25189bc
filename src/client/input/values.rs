//! Recognises what other tools write for a boolean, a number or a missing value.

use serde_json::value::RawValue;

/// What a text appears to stand for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ValueKind {
    /// `true` or `false`, or a spreadsheet's translation of them.
    Boolean,
    /// Another way to write a boolean, such as `t` or `yes`, which a rule may compare as text.
    BooleanWord,
    /// A boolean that is also a common code, such as `NO` for Norway or `F` for female.
    AmbiguousBoolean,
    /// A number that databases also write for a boolean.
    Bit,
    /// Any other number, or other JSON.
    Number,
    /// A list that is not JSON, such as PostgreSQL's `{a,b}` or Python's `['a']`.
    List,
    /// What a program writes for a missing value.
    Null,
    /// What a person writes for a missing value. It may also be real text, such as `None`.
    Placeholder,
    Text,
}

impl ValueKind {
    pub fn of(text: &str) -> Self {
        let word = short_word(text);
        match &*word {
            // `Null` and `Nan` are names too.
            "null" | "nan" if matches!(text, "Null" | "Nan" | "NAN") => Self::Placeholder,
            "null" | "(null)" | "[null]" | "<null>" | "$null" | "dbnull" | "\\n" | "nan"
            | "<na>" | "<nil>" | "#n/a" | "#na" | "#nv" | "#error" => Self::Null,
            _ if text == "NaT" || (text.starts_with('#') && text.ends_with(['!', '?'])) => {
                Self::Null
            }
            "n/a" | "na" | "n.a." | "none" | "(none)" | "nil" | "undefined" | "missing"
            | "(blank)" | "(empty)" | "unknown" | "tbd" | "-" | "--" | "–" | "—" | "?" | "."
            | "''" | "\"\"" => Self::Placeholder,
            "0" | "1" | "-1" | "0.0" | "1.0" => Self::Bit,
            "f" | "n" | "no" | "on" | "off" | "x" | "j" | "ja" | "si" | "sim" | "non" | "да"
            | "нет" | "prawda" | "fałsz" => Self::AmbiguousBoolean,
            _ if spreadsheet_boolean(&word).is_some() => Self::Boolean,
            _ if any_boolean(text).is_some() => Self::BooleanWord,
            _ if is_formatted_number(text) || is_non_string_json(text) => Self::Number,
            _ if matches!(text.as_bytes(), [b'{', .., b'}'] | [b'[', .., b']']) => Self::List,
            _ => Self::Text,
        }
    }

    /// The user sees this after the text.
    pub fn description(self) -> &'static str {
        match self {
            Self::Boolean | Self::BooleanWord => "looks like a boolean",
            Self::AmbiguousBoolean => "may be a boolean",
            Self::Bit => "looks like a number or a boolean",
            Self::Number => "looks like a number or other JSON",
            Self::List => "looks like a list",
            Self::Null => "is what exporters write for a missing value",
            Self::Placeholder => "may stand for a missing value",
            Self::Text => "is text",
        }
    }
}

/// Reads the English words for a boolean.
pub(super) fn english_boolean(text: &str) -> Option<bool> {
    match &*short_word(text) {
        "true" | "t" | "yes" | "y" | "on" => Some(true),
        "false" | "f" | "no" | "n" | "off" => Some(false),
        _ => None,
    }
}

/// Also reads digits, marks and translations, which is right only for a declared boolean.
pub(super) fn any_boolean(text: &str) -> Option<bool> {
    match &*short_word(text) {
        "1" | "-1" | "1.0" | "x" | "✓" | "✔" | "checked" | ".t." | "$true" => Some(true),
        "0" | "0.0" | "unchecked" | ".f." | "$false" => Some(false),
        // These are the ways in which MySQL's clients write a BIT.
        "\u{1}" | r"\x01" | "0x01" | r"b'\x01'" | "b'1'" => Some(true),
        "\0" | r"\0" | r"\x00" | "0x00" | r"b'\x00'" | "b'0'" => Some(false),
        "ja" | "j" | "oui" | "si" | "sí" | "sì" | "sim" => Some(true),
        "nein" | "nei" | "nej" | "nee" | "non" | "não" => Some(false),
        word => english_boolean(word).or_else(|| spreadsheet_boolean(word)),
    }
}

fn spreadsheet_boolean(word: &str) -> Option<bool> {
    match word {
        "true" | "wahr" | "vrai" | "verdadero" | "verdadeiro" | "vero" | "waar" | "sann"
        | "sand" | "sant" => Some(true),
        "false" | "falsch" | "faux" | "falso" | "onwaar" | "usann" | "falsk" | "falskt" => {
            Some(false)
        }
        _ => None,
    }
}

/// Returns the text in lower case, or nothing if it is longer than any word above.
fn short_word(text: &str) -> String {
    if text.len() > 10 {
        String::new()
    } else {
        text.to_lowercase()
    }
}

pub(super) fn is_json(text: &str) -> bool {
    serde_json::from_str::<&RawValue>(text).is_ok()
}

pub(super) fn is_non_string_json(text: &str) -> bool {
    is_json(text) && !text.starts_with('"')
}

pub(super) fn is_number(text: &str) -> bool {
    text.starts_with(|c: char| c == '-' || c.is_ascii_digit()) && is_json(text)
}

/// Accepts `3.0`, which is how pandas writes the integers of a column that has an empty cell.
pub(super) fn integer(text: &str) -> Option<&str> {
    let whole = without_zero_fraction(text);
    (is_number(whole) && !whole.contains(['.', 'e', 'E'])).then_some(whole)
}

/// Three zeros stay, because `1.000` may be a thousand.
pub(super) fn without_zero_fraction(text: &str) -> &str {
    match text.rsplit_once(['.', ',']) {
        Some((whole, "0" | "00")) => whole,
        _ => text,
    }
}

/// Turns `1,200` or `1 200` into `1200`. Text that is not grouped in threes is returned unchanged.
pub(super) fn strip_thousands_separators(digits: &str) -> String {
    const SEPARATORS: [char; 7] = [',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '’'];
    let separator = digits.chars().find(|c| SEPARATORS.contains(c));
    let groups: Vec<_> = digits.split(separator.unwrap_or(',')).collect();
    let is_grouped = !digits.starts_with('0')
        && (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3);
    if is_grouped {
        groups.concat()
    } else {
        digits.into()
    }
}

/// Matches numbers as spreadsheets show them, such as `1,5` or `1 200`, but not `007`.
pub(super) fn is_formatted_number(cell: &str) -> bool {
    let unsigned = cell.strip_prefix(['-', '−']).unwrap_or(cell);
    let (whole, fraction) = unsigned.rsplit_once(['.', ',']).unwrap_or((unsigned, "0"));
    unsigned.starts_with(|c: char| c.is_ascii_digit())
        && is_json(&format!("{}.{fraction}", strip_thousands_separators(whole)))
}
