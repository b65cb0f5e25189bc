//! Finds the header and the separator of a CSV file, and splits the file into rows.

use anyhow::{bail, ensure};

use super::{columns::is_named, contents::LineCounter};

const SEPARATORS: [u8; 4] = *b",;\t|";
const MAX_HEADER_LINE: usize = 100;
const MAX_HEADER_BYTES: usize = 64 * 1024;
/// This is more than the 16,384 columns that Excel can save.
const MAX_COLUMNS: usize = 20_000;

/// A row whose cells are trimmed. At least one of them is not empty.
pub(super) struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

pub(super) struct CsvTable<'a> {
    /// The text above the header, such as a title or Excel's `sep=;` line.
    pub preamble: &'a str,
    pub separator: u8,
    preamble_lines: usize,
    /// The header and everything below it.
    text: String,
}

impl<'a> CsvTable<'a> {
    /// Takes the first line that has a cell named `id` as the header.
    pub fn find(text: &'a str, id: &str) -> anyhow::Result<Self> {
        let mut start = 0;
        for (preamble_lines, line) in text.split_inclusive('\n').take(MAX_HEADER_LINE).enumerate() {
            let (preamble, rest) = text.split_at(start);
            if let Some(separator) = header_separator(rest, id) {
                return Ok(Self {
                    preamble,
                    separator,
                    preamble_lines,
                    text: normalise_quotes(rest, separator.into(), preamble_lines)?,
                });
            }
            start += line.len();
        }
        // The error quotes only a few characters, because the file may be a token.
        let first = text.trim_start().lines().next().unwrap_or_default();
        bail!(
            "the file is not JSON, and has no header with a {id} column, separated by commas, semicolons, tabs or |; it begins \"{first:.20}\""
        )
    }

    /// Returns the rows that are not empty, starting with the header.
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let mut lines = LineCounter::new(&self.text);
        records(&self.text, self.separator).filter_map(move |(offset, cells)| {
            // The csv crate counts the empty lines before a record as part of it.
            let rest = self.text[offset..].trim_start_matches('\n');
            let line = self.preamble_lines + lines.line_at(self.text.len() - rest.len());
            let has_content = cells.iter().any(|cell| !cell.is_empty());
            has_content.then_some(Row { line, cells })
        })
    }
}

/// Returns each row's byte offset and its trimmed cells.
fn records(text: &str, separator: u8) -> impl Iterator<Item = (usize, Vec<String>)> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    // The crate's own iterator copies a buffer as large as the widest row for each later row.
    let mut record = csv::StringRecord::new();
    std::iter::from_fn(move || {
        // A flexible reader cannot fail on a `&str`.
        reader
            .read_record(&mut record)
            .ok()
            .filter(|&has_row| has_row)?;
        let cells = record
            .iter()
            .map(|cell| cell.trim_matches(is_padding).into());
        Some((record.position()?.byte() as usize, cells.collect()))
    })
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// Returns the separator that gives the first row a cell named `id`. If several do, the one that
/// gives the most cells wins, and then the first in [`SEPARATORS`].
fn header_separator(text: &str, id: &str) -> Option<u8> {
    let start = &text[..text.floor_char_boundary(MAX_HEADER_BYTES)];
    let candidates = SEPARATORS.into_iter().rev().filter_map(|separator| {
        let (_, row) = records(start, separator).next()?;
        let mut names = row
            .iter()
            .map(|cell| cell.trim_matches(|c| c == '"' || is_padding(c)));
        names
            .any(|name| is_named(name, id))
            .then_some((row.len(), separator))
    });
    let (_, separator) = candidates.max_by_key(|(cells, _)| *cells)?;
    Some(separator)
}

/// Removes the spaces around quoted cells, which the csv crate would read as unquoted. Refuses an
/// unmatched quote, after which the crate would read the following rows as one cell, and a
/// row that is too wide.
fn normalise_quotes(text: &str, separator: char, preamble_lines: usize) -> anyhow::Result<String> {
    let is_space = |c: char| c != separator && c != '\n' && is_padding(c);
    let ends_cell = |after: &str| after.is_empty() || after.starts_with([separator, '\n']);
    let mut normalised = String::with_capacity(text.len());
    let line_of =
        |rest: &str| preamble_lines + LineCounter::new(text).line_at(text.len() - rest.len());
    let mut rest = text;
    let mut column = 0;
    while !rest.is_empty() {
        column = if normalised.ends_with('\n') {
            1
        } else {
            column + 1
        };
        ensure!(
            column <= MAX_COLUMNS,
            "line {}: a row has at most {MAX_COLUMNS} cells; check the file's line ends",
            line_of(rest)
        );
        rest = rest.trim_start_matches(is_space);
        if rest.starts_with('"') {
            let quoted = split_quoted(rest)
                .map(|(cell, after)| (cell, after.trim_start_matches(is_space)))
                .filter(|(_, after)| ends_cell(after));
            let Some((cell, after)) = quoted else {
                let line = line_of(rest);
                bail!(
                    "line {line}: a cell begins with a quote, and does not end with one; inside a quoted cell, write \" as \"\""
                );
            };
            normalised.push_str(cell);
            rest = after;
        }
        let end = rest.find([separator, '\n']).map_or(rest.len(), |at| at + 1);
        normalised.push_str(&rest[..end]);
        rest = &rest[end..];
    }
    Ok(normalised)
}

/// Splits `text` after the quote that closes its first cell. A doubled quote does not close it.
fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let mut length = 0;
    while text[length..].starts_with('"') {
        length += text[length + 1..].find('"')? + 2;
    }
    Some(text.split_at(length))
}
