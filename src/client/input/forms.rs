//! The table of input forms that are refused, because storing them as written would silently give
//! a user other attributes than the author meant. To refuse another form, add a row to [`FORMS`].

use serde_json::value::RawValue;

use self::Pattern::{Contains, Exactly, Matches, StartsWith, Word};

/// The part of the input in which a form is looked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// A CSV row's user id.
    UserId,
    /// The user id of a CSV row whose other cells are empty.
    LoneUserId,
    /// A lone user id below a row whose id is an email address.
    LoneUserIdAfterAddress,
    /// A CSV row's `ttl`.
    Ttl,
    /// An attribute's value, unless it is marked `:text`. One match refuses the row or the command.
    Cell,
    /// The cells of a CSV column that is marked neither `:json` nor `:text`. The column is refused
    /// if every cell, apart from placeholders, has one of these forms. On the command line, such a
    /// value only gets a note.
    Column,
    /// An attribute name without `:json` or `:text`, in a CSV header or on the command line.
    AttributeName,
    /// An unknown key beside `user_detail` in a JSON entry.
    JsonKey,
}

/// Each string is a list of alternatives, separated by `|`. Only `Exactly` is case-sensitive.
enum Pattern {
    Word(&'static str),
    Exactly(&'static str),
    StartsWith(&'static str),
    Contains(&'static [char]),
    Matches(fn(&str) -> bool),
}

struct Form {
    place: Place,
    any_of: &'static [Pattern],
    /// The user sees this after the offending text.
    message: &'static str,
}

/// The first row that matches decides the message.
const FORMS: &[Form] = &[
    Form {
        place: Place::UserId,
        any_of: &[
            StartsWith("#"),
            Word("total|total:|sum"),
            Matches(is_punctuation),
        ],
        message: "looks like a comment or a footer; remove the row, or use JSON Lines if it is a user id",
    },
    Form {
        place: Place::UserId,
        any_of: &[Contains(&[' ', ';', '\t'])],
        message: "looks like a comment, or a row with another separator; fix or remove the row, or use JSON Lines if it is a user id",
    },
    Form {
        place: Place::UserId,
        any_of: &[StartsWith("'|=|<")],
        message: "has a stray character before the user id; remove it",
    },
    Form {
        place: Place::UserId,
        any_of: &[Matches(is_scientific_notation)],
        message: "is a user id that a spreadsheet has rounded; format the column as text and enter the id again",
    },
    Form {
        place: Place::LoneUserId,
        any_of: &[Contains(&[','])],
        message: "looks like a whole row in one cell; use the header's separator, or JSON Lines if it is a user id",
    },
    Form {
        place: Place::LoneUserIdAfterAddress,
        any_of: &[Matches(|id| !id.contains('@'))],
        message: "looks like a footer, or the end of the row above; fix or remove the line, or use JSON Lines if it is a user id",
    },
    Form {
        place: Place::Ttl,
        any_of: &[Matches(has_ambiguous_thousands)],
        message: "may mean seconds or thousands of seconds; write digits only",
    },
    Form {
        place: Place::Cell,
        any_of: &[Exactly("System.Object[]")],
        message: "is what PowerShell writes in place of a list; save the list with ConvertTo-Json -Compress, and add :json to the name",
    },
    Form {
        place: Place::Column,
        any_of: &[BOOLEAN],
        message: "looks like a boolean",
    },
    Form {
        place: Place::Column,
        any_of: &[
            Word("wahr|falsch|vrai|faux|verdadero|verdadeiro|vero|falso"),
            Word("waar|onwaar|sann|usann|sand|falsk|sant|falskt"),
        ],
        message: "may be a spreadsheet's translation of a boolean, which must be written as true or false",
    },
    Form {
        place: Place::Column,
        any_of: &[Matches(is_formatted_number), Matches(is_non_string_json)],
        message: "looks like a number or other JSON",
    },
    Form {
        place: Place::AttributeName,
        any_of: &[Matches(has_unknown_type)],
        message: "has an unknown type; end the name with :json or :text",
    },
    Form {
        place: Place::AttributeName,
        any_of: &[EXPIRY_NAME],
        message: "would be stored as an attribute, and would not make the record expire. To set the expiry, use --ttl, or in CSV a column named ttl (in seconds) or expires_at. To store an attribute, add :json or :text to the name",
    },
    Form {
        place: Place::JsonKey,
        any_of: &[EXPIRY_NAME],
        message: "would not make the record expire; name the key ttl or expires_at, or remove it",
    },
];

const BOOLEAN: Pattern = Word("true|false");
const EXPIRY_NAME: Pattern = StartsWith("ttl|expir");

/// Refuses `text` if it has one of the forms that are listed for `place`.
pub(super) fn check(place: Place, text: &str) -> anyhow::Result<()> {
    for form in FORMS.iter().filter(|form| form.place == place) {
        if form.any_of.iter().any(|pattern| pattern.matches(text)) {
            anyhow::bail!("{text:.60} {}", form.message);
        }
    }
    Ok(())
}

impl Pattern {
    fn matches(&self, text: &str) -> bool {
        match *self {
            Word(words) => words.split('|').any(|word| text.eq_ignore_ascii_case(word)),
            Exactly(words) => words.split('|').any(|word| text == word),
            StartsWith(prefixes) => prefixes.split('|').any(|prefix| {
                let start = text.get(..prefix.len()).unwrap_or_default();
                start.eq_ignore_ascii_case(prefix)
            }),
            Contains(characters) => text.contains(characters),
            Matches(predicate) => predicate(text),
        }
    }
}

/// Whether a cell stands for a missing value, as `N/A` or a formula's `#REF!` does.
pub(super) fn is_placeholder(cell: &str) -> bool {
    Word("n/a|#n/a|na|n.a.|nan|null|none|unknown|tbd|-|--|–|—|?").matches(cell)
        || (cell.starts_with('#') && cell.ends_with(['!', '?']))
}

pub(super) fn is_boolean(text: &str) -> bool {
    BOOLEAN.matches(text)
}

pub(super) fn is_json(text: &str) -> bool {
    serde_json::from_str::<&RawValue>(text).is_ok()
}

pub(super) fn is_non_string_json(text: &str) -> bool {
    is_json(text) && !text.starts_with('"')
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
fn is_formatted_number(cell: &str) -> bool {
    let unsigned = cell.strip_prefix(['-', '−']).unwrap_or(cell);
    let (whole, fraction) = unsigned.rsplit_once(['.', ',']).unwrap_or((unsigned, "0"));
    unsigned.starts_with(|c: char| c.is_ascii_digit())
        && is_json(&format!("{}.{fraction}", strip_thousands_separators(whole)))
}

fn is_scientific_notation(cell: &str) -> bool {
    cell.contains(['E', 'e'])
        && cell.contains('+')
        && (is_formatted_number(cell) || is_non_string_json(cell))
}

/// `1.000` means one in some countries and a thousand in others.
fn has_ambiguous_thousands(cell: &str) -> bool {
    matches!(cell.rsplit_once(['.', ',']), Some((whole, "000")) if whole.len() <= 3)
}

fn is_punctuation(cell: &str) -> bool {
    !cell.contains(char::is_alphanumeric)
}

/// Matches a name such as `level:int`. The empty type is what `level:=3` gives.
fn has_unknown_type(name: &str) -> bool {
    let types = Word("|int|integer|number|num|float|bool|boolean|string|str|txt|list|array|jsn");
    name.rsplit_once(':')
        .is_some_and(|(_, suffix)| types.matches(suffix.trim()))
}
