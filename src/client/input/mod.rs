//! Parses user records from a JSON Lines or CSV file, or from command-line arguments.
//!
//! The fuzz crate includes this module by path, so it may import only `record` and `text`.

mod attribute;
mod columns;
mod contents;
mod declared;
mod encoding;
mod escapes;
mod forms;
mod json;
mod json_entry;
mod json_row;
mod mapping;
mod messages;
mod rows;
mod sheet;
mod summary;
mod values;

use anyhow::ensure;
pub use attribute::{is_assignment, parse_arguments};
use contents::MAX_IMPORT_USERS;
pub use contents::{FileContents, ImportEntry, MAX_IMPORT_MIB, OverrideEntry};
use declared::DeclaredTypes;
pub use declared::FetchSchema;
pub use encoding::parse_encoding;
use encoding_rs::Encoding;
pub use escapes::with_escape_flags;
pub use forms::describe_lookalike;
pub use mapping::Mapping;
pub use messages::LineMessages;

/// How to read a file.
pub struct Options<'a> {
    pub encoding: Option<&'static Encoding>,
    /// A CSV cell that equals one of these counts as empty.
    pub nulls: &'a [String],
    /// A sync has one, and an import has none.
    pub mapping: Option<&'a Mapping>,
    pub fetch_schema: FetchSchema<'a>,
}

/// Parses a file to import or sync. An error concerns the whole file. Errors in single lines are
/// collected in [`FileContents::errors`].
pub fn read(bytes: Vec<u8>, options: &Options) -> anyhow::Result<FileContents> {
    let (text, encoding_note) = encoding::decode(&bytes, options.encoding)?;
    // Some Windows programs end a file with Ctrl-Z.
    let mut text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n");
    // At most two copies of a large file are in memory at a time.
    drop(bytes);
    text = text.replace('\r', "\n");
    let mut types = DeclaredTypes::new(options.fetch_schema);
    let mut contents = if json::is_json(&text) {
        ensure!(
            options.nulls.is_empty(),
            "--null is for CSV, and the file is JSON"
        );
        json::read(&text, options.mapping, &mut types)?
    } else {
        sheet::read(&text, options.nulls, options.mapping, &mut types)?
    };
    ensure!(
        !contents.is_over_limit(),
        "a file has at most {MAX_IMPORT_USERS} users, and {MAX_IMPORT_MIB} MiB of them as JSON; split the file"
    );
    contents.finish();
    contents.notes.splice(..0, encoding_note);
    Ok(contents)
}
