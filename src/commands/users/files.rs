//! Reads the input files that the `users` command is given.

use std::{fs::File, io, path::Path};

use anyhow::Context;

use crate::{client::input::MAX_IMPORT_MIB, text};

/// A longer file name may be a token that was given in the wrong place.
const MAX_SHOWN_NAME_BYTES: usize = 200;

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
