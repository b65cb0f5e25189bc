//! Parses user records from a JSON Lines or CSV file, or from command-line arguments.
//!
//! The fuzz crate includes this module by path, so it may import only `record` and `text`.

mod attribute;
mod columns;
mod contents;
mod encoding;
mod forms;
mod json;
mod rows;
mod sheet;

pub use attribute::{is_assignment, parse_arguments};
pub use contents::{FileContents, ImportEntry, LineMessage};
pub use encoding::parse_encoding;
use encoding_rs::Encoding;

/// Parses a file to import. An error concerns the whole file. Errors in single lines are collected
/// in [`FileContents::errors`].
pub fn read(bytes: &[u8], encoding: Option<&'static Encoding>) -> anyhow::Result<FileContents> {
    let (text, encoding_note) = encoding::decode(bytes, encoding)?;
    // Some Windows programs end a file with Ctrl-Z.
    let text = text
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let mut contents = if json::is_json(&text) {
        json::read(&text)
    } else {
        sheet::read(&text)?
    };
    contents.notes.extend(encoding_note);
    Ok(contents)
}
