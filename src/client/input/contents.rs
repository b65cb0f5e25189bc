//! The result of parsing a file to import, in either format.

use std::collections::{HashMap, HashSet};

use super::{columns::listed, messages::LineMessages};
use crate::record::MAX_BATCH_BYTES;

/// The limit on a file, and on its entries as JSON, which repeat the headings of a CSV file.
pub const MAX_IMPORT_MIB: u64 = 512;
pub(super) const MAX_IMPORT_USERS: usize = 2_000_000;

#[derive(Default)]
pub struct FileContents {
    pub entries: Vec<ImportEntry>,
    pub overrides: Vec<OverrideEntry>,
    /// The attributes that the file has a column for. A sync removes those that a row lacks.
    pub attribute_names: HashSet<String>,
    /// The number of rows that `--where` left out.
    pub filtered: usize,
    /// The user ids of those rows, in lower case.
    pub filtered_users: HashSet<String>,
    /// If there is any error, nothing may be written.
    pub errors: LineMessages,
    /// Lines that are accepted or skipped, but may not do what their author meant.
    pub warnings: LineMessages,
    /// The number of an export's lines that have an `error` in place of a record.
    pub skipped: usize,
    /// Notes that tell the user how the file was interpreted, where that may be a surprise.
    pub notes: Vec<String>,
    line_by_user: HashMap<String, usize>,
    entry_bytes: u64,
}

/// One item of a batch's `users`, as JSON text. The sidecar validates its fields.
pub struct ImportEntry {
    pub line: usize,
    pub json: String,
}

/// A line of an export that has an `override` in place of a record.
pub struct OverrideEntry {
    pub line: usize,
    pub user: String,
    /// The value of `override`.
    pub json: String,
}

impl FileContents {
    /// Adds an entry, or an error if the user is a duplicate or the entry fits in no batch.
    pub(super) fn add(&mut self, line: usize, user: &str, mut json: String) {
        if self.is_over_limit() {
            return;
        }
        if let Some(first) = self.line_by_user.get(&user.to_ascii_lowercase()) {
            let text = format!("{user:.100} is also on line {first}; keep one of the two");
            return self.errors.add(line, text);
        }
        self.line_by_user.insert(user.to_ascii_lowercase(), line);
        if json.len() + r#"{"users":[]}"#.len() > MAX_BATCH_BYTES {
            self.errors
                .add(line, "the entry is over 4 MiB; a record is at most 256 KiB");
        } else {
            self.entry_bytes += json.len() as u64;
            json.shrink_to_fit();
            self.entries.push(ImportEntry { line, json });
        }
    }

    /// Counts a row that `--where` leaves out. Its user id is not checked.
    pub(super) fn leave_out(&mut self, user: &str) {
        self.filtered += 1;
        if !self.is_over_limit() {
            self.filtered_users.insert(user.to_ascii_lowercase());
        }
    }

    /// Names the users who are both kept and left out, and frees what only [`Self::add`] needs.
    pub(super) fn finish(&mut self) {
        let filtered = self.filtered_users.iter();
        let both = filtered.filter(|user| self.line_by_user.contains_key(*user));
        let mut both = Vec::from_iter(both.map(|user| format!("{user:.100}")));
        if !both.is_empty() {
            both.sort_unstable();
            self.notes.insert(0, format!(
                "These users are synced from a row that --where keeps, although it leaves out another row of theirs: {}.",
                listed(&both)
            ));
        }
        self.line_by_user = HashMap::new();
    }

    pub(super) fn is_over_limit(&self) -> bool {
        self.entries.len().max(self.filtered_users.len()) > MAX_IMPORT_USERS
            || self.entry_bytes > MAX_IMPORT_MIB << 20
    }
}

/// Converts byte offsets into line numbers in one pass. The offsets must not decrease.
pub(super) struct LineCounter<'a> {
    text: &'a [u8],
    offset: usize,
    line: usize,
}

impl<'a> LineCounter<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            text: text.as_bytes(),
            offset: 0,
            line: 1,
        }
    }

    pub fn line_at(&mut self, offset: usize) -> usize {
        let skipped = self.text.get(self.offset..offset).unwrap_or_default();
        self.line += skipped.iter().filter(|&&byte| byte == b'\n').count();
        self.offset += skipped.len();
        self.line
    }
}
