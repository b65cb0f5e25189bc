//! What a file holds, whatever its format.

use std::collections::HashMap;

use crate::record::MAX_BATCH_BYTES;

#[derive(Default)]
pub struct Contents {
    pub entries: Vec<Entry>,
    /// With any, nothing may be written.
    pub faults: Vec<Remark>,
    /// An export's `error` lines.
    pub skipped: Vec<Remark>,
    /// How the file was understood, where its author might expect otherwise.
    pub notes: Vec<String>,
    first_lines: HashMap<String, usize>,
}

/// As a batch takes it. The sidecar judges its fields.
pub struct Entry {
    pub line: usize,
    pub json: String,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Remark {
    pub line: usize,
    pub text: String,
}

impl Remark {
    pub fn new(line: usize, text: impl ToString) -> Self {
        let text = text.to_string();
        Self { line, text }
    }
}

impl Contents {
    pub(super) fn add(&mut self, line: usize, user: &str, json: String) {
        if let Some(first) = self.first_lines.get(&user.to_ascii_lowercase()) {
            let text = format!("{user:.100} is also on line {first}; keep one of the two");
            return self.refuse(line, text);
        }
        self.first_lines.insert(user.to_ascii_lowercase(), line);
        match json.len() + r#"{"users":[]}"#.len() > MAX_BATCH_BYTES {
            true => self.refuse(line, "it is over 4 MiB, and a record is at most 256 KiB"),
            false => self.entries.push(Entry { line, json }),
        }
    }

    pub(super) fn refuse(&mut self, line: usize, text: impl ToString) {
        self.faults.push(Remark::new(line, text));
    }
}

/// ConcurrencyLimiter places in a text, taken in order, into line numbers.
pub(super) struct LineCounter<'a> {
    text: &'a [u8],
    counted: usize,
    line: usize,
}

impl<'a> LineCounter<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            text: text.as_bytes(),
            counted: 0,
            line: 1,
        }
    }

    pub fn line_at(&mut self, place: usize) -> usize {
        let passed = self.text.get(self.counted..place).unwrap_or_default();
        self.line += passed.iter().filter(|&&byte| byte == b'\n').count();
        self.counted += passed.len();
        self.line
    }
}
