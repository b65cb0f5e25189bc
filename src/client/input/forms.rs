//! The table of input forms that are refused, because storing them as written would silently give
//! a user other attributes than the author meant. To refuse another form, add a row to [`FORMS`].
//! The functions below it describe forms that may be right, and are not always refused.

use self::Pattern::{Contains, Exactly, Matches, StartsWith, Word};
use super::values::{ValueKind, is_formatted_number, is_non_string_json};
use crate::record::{TimeLimitName, is_invisible, is_time_limit};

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
    /// An attribute name without `:json` or `:text`, in a CSV header or on the command line.
    AttributeName,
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
        any_of: &[Matches(|id| ValueKind::of(id) == ValueKind::Null)],
        message: "is what exporters write for a missing value; give the row a user id, or remove it",
    },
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
        any_of: &[StartsWith("'|=|<|mailto:")],
        message: "has a stray character before the user id; remove it",
    },
    Form {
        place: Place::UserId,
        any_of: &[Matches(is_scientific_notation)],
        message: "is a user id that a spreadsheet has rounded; format the column as text and enter the id again",
    },
    Form {
        place: Place::UserId,
        any_of: &[Matches(|id| {
            id.contains('@') && id.ends_with(['.', ',', '>', '\'', '"'])
        })],
        message: "has a stray character after the user id; remove it",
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
        place: Place::AttributeName,
        any_of: &[Matches(has_unknown_type)],
        message: "has an unknown type; end the name with :json or :text, or with :bool for a boolean",
    },
    Form {
        place: Place::AttributeName,
        any_of: &[Matches(|name| {
            TimeLimitName::of(name) == Some(TimeLimitName::Clear)
        })],
        message: "would be stored as an attribute, and would not make the record expire or start later. To set the expiry, use --ttl, or --until for an override, or in CSV a column named ttl or expires_at. To store an attribute, add :json or :text to the name",
    },
];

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

/// Names the first character of a user id that a word processor or a web page may have put in place
/// of a plain one. The id would look right, and match nobody's token.
pub fn describe_lookalike(id: &str) -> Option<String> {
    let is_typographic = |c: char| match c {
        // Latin-1 punctuation; modifier letters and detached accents; quotes, dashes and symbols.
        '\u{a1}'..='\u{bf}' | '\u{2b0}'..='\u{36f}' | '\u{2000}'..='\u{2bff}' => true,
        // Ligatures, full-width forms, mathematical letters, and the mark of a failed decoding.
        'ﬀ'..='ﬆ' | '\u{fe50}'..='\u{ff65}' | '\u{1d400}'..='\u{1d7ff}' | '\u{fffd}' => true,
        _ => !c.is_ascii() && is_invisible(c),
    };
    // Greek and Cyrillic have letters that look like Latin ones.
    let foreign_letter = |word: &str| {
        let letter = word.chars().find(|c| ('\u{370}'..='\u{4ff}').contains(c))?;
        word.contains(|c: char| c.is_ascii_alphabetic())
            .then_some(letter)
    };
    let mut words = id.split(|c: char| !c.is_alphabetic());
    let found = id.chars().find(|&c| is_typographic(c));
    let found = found.or_else(|| words.find_map(foreign_letter))?;
    Some(format!(
        "{id:.100} has the character {found} (U+{:04X}), so it may not be the id in the user's token",
        u32::from(found)
    ))
}

/// Explains that an attribute's name suggests the user's country, but is not the one that counts.
pub(super) fn describe_country_name(name: &str) -> Option<String> {
    let lowercase = name.to_lowercase();
    let words = Word("co|iso2|land|pays|pais|país|paese|nation|nationality|citizenship");
    let parts = ["country", "countries", "cntry", "ctry", "contry"];
    (words.matches(&lowercase) || parts.iter().any(|part| lowercase.contains(part))).then(|| {
        format!("{name:.60} is stored unchecked, and the shipped rules do not read it; if it is the user's country, name it country_code")
    })
}

/// Explains that an attribute whose name suggests a time limit does not set one.
pub(super) fn describe_time_name(name: &str) -> Option<String> {
    TimeLimitName::of(name).map(|_| {
        format!("{name:.60} is stored as an attribute, and does not limit when the record applies; a record applies at once, until the ttl or expires_at beside its attributes")
    })
}

/// Whether a JSON member seems meant as a time limit. Unlike the sidecar's test, this includes text
/// such as `"expires": "tomorrow"`.
pub(super) fn may_be_time_limit(name: &str, json: &str) -> bool {
    is_time_limit(name, json)
        || (json.starts_with('"') && TimeLimitName::of(name) == Some(TimeLimitName::Clear))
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
    let types = Word("|int|integer|number|num|float|boolean|string|str|txt|list|array|jsn");
    name.rsplit_once(':')
        .is_some_and(|(_, suffix)| types.matches(suffix.trim()))
}
