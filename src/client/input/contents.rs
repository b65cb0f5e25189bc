//! The result of parsing a file to import, in either format.

use std::collections::HashMap;

use crate::record::MAX_BATCH_BYTES;

#[derive(Default)]
pub struct FileContents {
    pub entries: Vec<ImportEntry>,
    /// If there is any error, nothing may be written.
    pub errors: Vec<LineMessage>,
    /// The lines of an export that have an `error` in place of a record.
    pub skipped: Vec<LineMessage>,
    /// Notes that tell the user how the file was interpreted, where that may be a surprise.
    pub notes: Vec<String>,
    line_by_user: HashMap<String, usize>,
}

/// One item of a batch's `users`, as JSON text. The sidecar validates its fields.
pub struct ImportEntry {
    pub line: usize,
    pub json: String,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct LineMessage {
    pub line: usize,
    pub text: String,
}

impl FileContents {
    /// Adds an entry, or an error if the user is a duplicate or the entry fits in no batch.
    pub(super) fn add(&mut self, line: usize, user: &str, json: String) {
        if let Some(first) = self.line_by_user.get(&user.to_ascii_lowercase()) {
            let text = format!("{user:.100} is also on line {first}; keep one of the two");
            return self.add_error(line, text);
        }
        self.line_by_user.insert(user.to_ascii_lowercase(), line);
        if json.len() + r#"{"users":[]}"#.len() > MAX_BATCH_BYTES {
            self.add_error(line, "the entry is over 4 MiB; a record is at most 256 KiB");
        } else {
            self.entries.push(ImportEntry { line, json });
        }
    }

    pub(super) fn add_error(&mut self, line: usize, text: impl Into<String>) {
        let text = text.into();
        self.errors.push(LineMessage { line, text });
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
