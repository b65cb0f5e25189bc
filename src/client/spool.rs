//! Reads a response to its end before any of it is printed. A sidecar or a gateway closes a
//! connection that is not read, so the pace must not be left to whatever reads our output.

use std::{
    fs::{self, File},
    io::{self, Cursor, Read, Seek, Write},
    os::unix::fs::OpenOptionsExt,
};

/// This much is held in memory. A longer response goes to a temporary file.
const CHUNK_BYTES: u64 = 1 << 20;

pub(super) struct Spooled<'a> {
    /// The whole response, or as much as arrived.
    pub body: Box<dyn Read + 'a>,
    /// Why the temporary file failed. The rest of `body` then comes straight from the connection.
    pub file_error: Option<io::Error>,
}

pub(super) fn read_ahead<'a>(
    mut source: impl Read + 'a,
    mut on_chunk: impl FnMut(&[u8]),
) -> io::Result<Spooled<'a>> {
    let mut file = None;
    let mut saved_bytes = 0;
    let mut chunk = Vec::new();
    let file_error = loop {
        // A broken connection looks like an early end, which the parser reports.
        let length = (&mut source).take(CHUNK_BYTES).read_to_end(&mut chunk);
        on_chunk(&chunk);
        if length.unwrap_or(0) < CHUNK_BYTES as usize {
            break None;
        }
        if let Err(error) = append(&mut file, &chunk) {
            break Some(error);
        }
        saved_bytes += CHUNK_BYTES;
        chunk.clear();
    };
    let mut body: Box<dyn Read> = Box::new(Cursor::new(chunk));
    if let Some(mut file) = file {
        file.rewind()?;
        body = Box::new(file.take(saved_bytes).chain(body));
    }
    if file_error.is_some() {
        body = Box::new(body.chain(source));
    }
    Ok(Spooled { body, file_error })
}

fn append(file: &mut Option<File>, chunk: &[u8]) -> io::Result<()> {
    match file {
        Some(file) => file.write_all(chunk),
        None => file.insert(unnamed_file()?).write_all(chunk),
    }
}

/// The file holds personal data. So it is private, and its name is removed before it is written.
fn unnamed_file() -> io::Result<File> {
    let path = std::env::temp_dir().join(format!("policy-sidecar-{:x}", fastrand::u128(..)));
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&path)?;
    fs::remove_file(path)?;
    Ok(file)
}
