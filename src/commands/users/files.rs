//! Reads the input files that the `users` command is given, and prints what is wrong with them.

use std::{fs::File, io, path::Path};

use anyhow::{Context, anyhow, ensure};
use encoding_rs::Encoding;

use crate::{
    client::{
        SidecarClient,
        import::with_retries,
        input::{self, FileContents, MAX_IMPORT_MIB, Mapping},
    },
    commands::console::print_note,
    text,
};

/// A longer file name may be a token that was given in the wrong place.
const MAX_SHOWN_NAME_BYTES: usize = 200;
/// A file can have a note for each of thousands of columns.
const MAX_NOTES: usize = 40;

/// The flags that say how the file of an import or a sync is written.
#[derive(clap::Args)]
pub struct FormatArgs {
    /// Read CSV cells with this text, such as NULL, as empty. May be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// For a file that is not in Unicode, such as windows-1250
    #[arg(long, value_name = "NAME", value_parser = input::parse_encoding)]
    encoding: Option<&'static Encoding>,
}

impl FormatArgs {
    /// Parses the file, and prints its notes and warnings.
    pub fn read(
        &self,
        path: &Path,
        mapping: Option<&Mapping>,
        client: &SidecarClient,
    ) -> anyhow::Result<FileContents> {
        let options = input::Options {
            encoding: self.encoding,
            nulls: &self.null,
            mapping,
            fetch_schema: &|| with_retries(|| client.schema()),
        };
        let file = input::read(read_input(path)?, &options)?;
        print_notes(file.notes.iter().take(MAX_NOTES));
        if file.notes.len() > MAX_NOTES {
            print_note(&format!(
                "  and {} more notes",
                file.notes.len() - MAX_NOTES
            ));
        }
        print_notes(&file.warnings.render());
        Ok(file)
    }
}

/// Prints the errors that the parser or the sidecar found in the file. Fails if there is any, or
/// if `check`, the result of asking the sidecar, is a failure.
pub fn ensure_valid(file: &FileContents, check: anyhow::Result<()>) -> anyhow::Result<()> {
    print_notes(&file.errors.render());
    check.map_err(|error| anyhow!("{error:#}\nNothing was written."))?;
    ensure!(
        file.errors.is_empty(),
        "nothing was written; fix the lines above"
    );
    Ok(())
}

pub fn print_notes<'a>(notes: impl IntoIterator<Item = &'a String>) {
    notes.into_iter().for_each(|note| print_note(note));
}

pub fn is_standard_input(path: &Path) -> bool {
    ["-", "/dev/stdin"]
        .iter()
        .any(|name| path == Path::new(name))
}

pub fn read_input(file: &Path) -> anyhow::Result<Vec<u8>> {
    if is_standard_input(file) {
        return text::read_at_most(io::stdin(), MAX_IMPORT_MIB)
            .context("cannot read standard input");
    }
    let name = file.to_string_lossy();
    let shown = if name.len() > MAX_SHOWN_NAME_BYTES {
        "the file"
    } else {
        &name
    };
    File::open(file)
        .and_then(|file| text::read_at_most(file, MAX_IMPORT_MIB))
        .with_context(|| format!("cannot read {shown}"))
}
