//! Parses JSON to import: JSON Lines as `export` prints them, an array of entries, or the output of
//! `list`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Deserializer, value::RawValue};

use super::{
    contents::{FileContents, LineCounter, OverrideEntry},
    declared::DeclaredTypes,
    forms,
    json_entry::JsonEntry,
    json_row::JsonRows,
    mapping::Mapping,
};

/// Concatenating files can leave a byte-order mark between two values.
const BETWEEN_VALUES: [char; 5] = [' ', '\t', '\n', ',', '\u{feff}'];
const ENTRY_KEYS: KnownKeys = KnownKeys {
    names: &[
        "user_id",
        "user_detail",
        "ttl",
        "expires_at",
        "etag",
        "escaped",
        "error",
        "users",
        "delete",
    ],
    time_limit_advice: "name an expiry ttl or expires_at, or remove the key",
};
const LIST_KEYS: KnownKeys = KnownKeys {
    names: &["users", "count", "delete"],
    time_limit_advice: "remove it from beside users, and use --ttl or give each entry a ttl or expires_at",
};
const OVERRIDE_KEYS: KnownKeys = KnownKeys {
    names: &["user_id", "override", "escaped"],
    time_limit_advice: "an override's starts_at and expires_at go inside it",
};
const MAX_UNKNOWN_KEYS_SHOWN: usize = 10;

struct KnownKeys {
    names: &'static [&'static str],
    /// The user sees this for any other key that looks like a time limit.
    time_limit_advice: &'static str,
}

/// The fields that tell an entry, an override, an export's error line and a whole list apart.
#[derive(Default, Deserialize)]
struct ObjectFields<'a> {
    user_id: Option<String>,
    #[serde(borrow)]
    error: Option<&'a RawValue>,
    expires_at: Option<IgnoredAny>,
    escaped: Option<&'a RawValue>,
    user_detail: Option<&'a RawValue>,
    r#override: Option<&'a RawValue>,
    users: Option<Vec<&'a RawValue>>,
    delete: Option<Vec<&'a RawValue>>,
}

/// An empty file is an export of no users. A `[` alone is not enough, because a title above a CSV
/// header may begin with one.
pub(super) fn is_json(text: &str) -> bool {
    let mut chars = text.chars().filter(|c| !c.is_whitespace());
    matches!(
        (chars.next(), chars.next()),
        (None | Some('{'), _) | (Some('['), Some('{' | ']'))
    )
}

struct JsonReader<'a> {
    text: &'a str,
    lines: LineCounter<'a>,
    /// This is set for a sync.
    rows: Option<JsonRows<'a>>,
    contents: FileContents,
    unknown_keys: BTreeSet<String>,
    /// The number of entries with `effective`, which `list` adds for a user who has overrides.
    overridden: usize,
}

pub(super) fn read(
    text: &str,
    mapping: Option<&Mapping>,
    types: &mut DeclaredTypes,
) -> anyhow::Result<FileContents> {
    let mut contents = FileContents::default();
    let rows = mapping
        .map(|it| JsonRows::new(it, types, &mut contents))
        .transpose()?;
    let mut reader = JsonReader {
        text,
        lines: LineCounter::new(text),
        rows,
        contents,
        unknown_keys: BTreeSet::new(),
        overridden: 0,
    };
    // An unclosed bracket makes the parser read all that follows it. So after the first error each
    // part is parsed alone, which keeps the time linear if every line is cut.
    let mut rest = reader.add_values(text);
    while !rest.is_empty() {
        let part;
        (part, rest) = split_before_next_object(rest);
        reader.add_values(part);
    }
    let unknown = Vec::from_iter(reader.unknown_keys).join(", ");
    if !unknown.is_empty() {
        let note =
            format!("These keys are ignored, as attributes go inside user_detail: {unknown}.");
        reader.contents.notes.push(note);
    }
    if reader.overridden > 0 && reader.rows.is_none() {
        let count = reader.overridden;
        let users = if count == 1 { "user" } else { "users" };
        reader.contents.notes.push(format!(
            "{count} {users} had overrides, which a list does not carry. To copy overrides too, use `users export`."
        ));
    }
    if let Some(rows) = reader.rows
        && reader.contents.errors.is_empty()
    {
        rows.check_keys_were_seen()?;
    }
    Ok(reader.contents)
}

/// Splits `text` before the next line that opens an object, where parsing can resume.
fn split_before_next_object(text: &str) -> (&str, &str) {
    text.split_at(text.find("\n{").map_or(text.len(), |at| at + 1))
}

impl JsonReader<'_> {
    /// Adds the values in `part` up to the first invalid one. Returns the text to resume with.
    fn add_values<'t>(&mut self, mut part: &'t str) -> &'t str {
        loop {
            part = part.trim_start_matches(BETWEEN_VALUES);
            match Deserializer::from_str(part).into_iter::<&RawValue>().next() {
                None => return "",
                Some(Ok(value)) => {
                    self.add_value(value);
                    part = &part[value.get().len()..];
                }
                Some(Err(error)) => {
                    let (invalid, rest) = split_before_next_object(part);
                    self.add_syntax_error(invalid, &error);
                    return rest;
                }
            }
        }
    }

    /// `part` must be a slice of `self.text`.
    fn line_of(&mut self, part: &str) -> usize {
        self.lines
            .line_at(part.as_ptr().addr() - self.text.as_ptr().addr())
    }

    fn add_syntax_error(&mut self, invalid: &str, error: &serde_json::Error) {
        let lines = invalid.trim_end().lines().count();
        let cause = match error.to_string().split_once(" at line ") {
            Some((cause, _)) if error.line() <= lines && !error.is_eof() => {
                format!("{cause} at column {}", error.column())
            }
            _ => "it ends too early".into(),
        };
        let line = self.line_of(invalid) + error.line().clamp(1, lines.max(1)) - 1;
        self.contents
            .errors
            .add(line, format!("not valid JSON: {cause}"));
    }

    /// Adds the entries of a top-level value, which is an array, a whole list or a single entry.
    fn add_value(&mut self, value: &RawValue) {
        let entries = if value.get().starts_with('[') {
            serde_json::from_str(value.get()).unwrap_or_default()
        } else if let Some(users) = ObjectFields::parse(value).into_list() {
            self.check_keys(value, &LIST_KEYS);
            users
        } else {
            vec![value]
        };
        for entry in entries {
            self.add_entry(entry);
        }
    }

    fn add_entry(&mut self, entry: &RawValue) {
        let line = self.line_of(entry.get());
        let fields = ObjectFields::parse(entry);
        if let (Some(user), Some(json), None) =
            (&fields.user_id, fields.r#override, fields.user_detail)
            && json.get().starts_with('{')
        {
            self.check_keys(entry, &OVERRIDE_KEYS);
            let (user, json) = (user.clone(), json.get().into());
            return self
                .contents
                .overrides
                .push(OverrideEntry { line, user, json });
        }
        // A sync's row may have keys of its own, unless it is read as a whole entry.
        let is_whole = |rows: &JsonRows| rows.reads_every_key() && fields.user_detail.is_some();
        if self.rows.as_ref().is_none_or(is_whole) && !self.check_keys(entry, &ENTRY_KEYS) {
            return;
        }
        if let Some(rows) = &mut self.rows {
            if let Err(error) = rows.add(line, entry, &mut self.contents) {
                self.contents.errors.add(line, format!("{error:#}"));
            }
            return;
        }
        if fields.delete.is_some() {
            let text = "an import cannot delete users; use `users delete`, or the batch API";
            return self.contents.errors.add(line, text);
        }
        let Some(user) = fields.user_id else {
            let text = r#"expected {"user_id": "…", "user_detail": {…}}, with the id as a string and each key once"#;
            return self.contents.errors.add(line, text);
        };
        if let (None, Some(error)) = (fields.user_detail, fields.error) {
            let text = format!(
                "skipped, as {user:.100} was unreadable when it was exported: {:.100}; that user's record stays as it is",
                error.get()
            );
            self.contents.skipped += 1;
            return self.contents.warnings.add(line, text);
        }
        let entry = JsonEntry {
            line,
            text: entry.get(),
            user: &user,
            user_detail: fields.user_detail.map_or("", RawValue::get),
            escape_flags: fields.escaped.map(RawValue::get),
            has_expires_at: fields.expires_at.is_some(),
        };
        entry.review(&mut self.contents.warnings);
        let json = entry.restored_text(&mut self.contents.warnings);
        self.contents.add(line, &user, json);
    }

    /// Refuses an unknown key that looks like a time limit, and collects the others for a note.
    /// Returns whether the object is accepted.
    fn check_keys(&mut self, object: &RawValue, known: &KnownKeys) -> bool {
        let mut members: BTreeMap<String, &RawValue> =
            serde_json::from_str(object.get()).unwrap_or_default();
        members.retain(|key, _| !known.names.contains(&key.as_str()));
        let mut is_accepted = true;
        for (key, value) in members {
            if key == "effective" && value.get().starts_with('{') {
                self.overridden += 1;
            } else if forms::may_be_time_limit(&key, value.get()) {
                let line = self.line_of(object.get());
                let advice = known.time_limit_advice;
                let text =
                    format!("{key:.60} would not make the record expire or start later; {advice}");
                self.contents.errors.add(line, text);
                is_accepted = false;
            } else if self.unknown_keys.len() < MAX_UNKNOWN_KEYS_SHOWN {
                self.unknown_keys.insert(format!("{key:.40}"));
            }
        }
        is_accepted
    }
}

impl<'a> ObjectFields<'a> {
    /// Returns no fields for anything but an object of the expected shape.
    fn parse(value: &'a RawValue) -> Self {
        // Serde would also read a struct from an array.
        if !value.get().starts_with('{') {
            return Self::default();
        }
        serde_json::from_str(value.get()).unwrap_or_default()
    }

    /// Returns the entries, if this object is a list of users that deletes nobody.
    fn into_list(self) -> Option<Vec<&'a RawValue>> {
        let is_list = self.user_id.is_none() && self.delete.is_none_or(|ids| ids.is_empty());
        self.users.filter(|_| is_list)
    }
}
