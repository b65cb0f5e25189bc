//! Parses user records from a JSON Lines or CSV file, or from command-line arguments.
//!
//! The fuzz crate includes this module by path, so it may import only `record` and `text`.

mod attribute;
mod columns;
mod contents;
mod encoding;
mod escapes;
mod forms;
mod json;
mod json_entry;
mod messages;
mod rows;
mod sheet;
mod summary;
mod values;

use anyhow::ensure;
pub use attribute::{is_assignment, parse_arguments};
use contents::MAX_IMPORT_USERS;
pub use contents::{FileContents, ImportEntry, MAX_IMPORT_MIB};
pub use encoding::parse_encoding;
use encoding_rs::Encoding;
pub use escapes::with_escape_flags;
pub use forms::describe_lookalike;
pub use messages::LineMessages;

/// Parses a file to import. An error concerns the whole file. Errors in single lines are collected
/// in [`FileContents::errors`]. A CSV cell that equals one of `nulls` counts as empty.
pub fn read(
    bytes: &[u8],
    encoding: Option<&'static Encoding>,
    nulls: &[String],
) -> anyhow::Result<FileContents> {
    let (text, encoding_note) = encoding::decode(bytes, encoding)?;
    // Some Windows programs end a file with Ctrl-Z.
    let text = text
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let mut contents = if json::is_json(&text) {
        ensure!(nulls.is_empty(), "--null is for CSV, and the file is JSON");
        json::read(&text)
    } else {
        sheet::read(&text, nulls)?
    };
    ensure!(
        !contents.is_over_limit(),
        "an import takes at most {MAX_IMPORT_USERS} users, and {MAX_IMPORT_MIB} MiB of them as JSON; split the file"
    );
    contents.notes.splice(..0, encoding_note);
    Ok(contents)
}
