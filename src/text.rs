//! Reads small files, and decodes bytes into text. Invalid bytes are an error, never replaced.
//!
//! The fuzz targets include this file by path, so it must import nothing from the crate.

use std::{
    borrow::Cow,
    fmt::Write as _,
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// This is twenty times the size of a bundle of all public root certificates.
const MAX_FILE_MIB: u64 = 4;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the text is not valid UTF-8 at byte {0}; save it as UTF-8")]
    NotUtf8(usize),
    #[error("the text is not UTF-8: it looks like UTF-32, or UTF-16 with no byte-order mark")]
    NulBytes,
    #[error("the text is not valid {0}")]
    Malformed(&'static str),
    #[error("the charset {0:?} is not known; use UTF-8")]
    UnknownCharset(String),
}

/// Decodes UTF-8, or the encoding that a byte-order mark indicates.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    decode_declared(bytes, None)
}

/// Like [`decode`], for bytes whose sender declared a charset. A byte-order mark takes precedence.
pub fn decode_declared<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, Error> {
    let (encoding, bytes) = match (Encoding::for_bom(bytes), charset) {
        (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
        (None, Some(charset)) => (declared_encoding(charset, bytes)?, bytes),
        (None, None) => (UTF_8, bytes),
    };
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| match encoding {
            utf8 if utf8 == UTF_8 => Error::NotUtf8(Encoding::utf8_valid_up_to(bytes)),
            other => Error::Malformed(other.name()),
        })?;
    if text.chars().take(2).any(|c| c == '\0') {
        return Err(Error::NulBytes);
    }
    Ok(text)
}

/// Reads a file of at most [`MAX_FILE_MIB`].
pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    read_at_most(File::open(path)?, MAX_FILE_MIB)
}

/// Fails beyond the limit, so that an endless device or pipe cannot exhaust memory.
pub fn read_at_most(source: impl Read, mebibytes: u64) -> io::Result<Vec<u8>> {
    let limit = mebibytes << 20;
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        let problem = format!("it is larger than {mebibytes} MiB");
        return Err(io::Error::other(problem));
    }
    Ok(bytes)
}

/// Reads and decodes a small text file, such as a token or a password.
pub fn read_file(path: &Path) -> io::Result<String> {
    decode(&read_bytes(path)?)
        .map(Cow::into_owned)
        .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// Looks up a charset, also trying its name without hyphens and underscores.
pub fn encoding_named(charset: &str) -> Option<&'static Encoding> {
    let labels = [charset, &charset.replace(['-', '_'], "")];
    labels
        .iter()
        .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
}

/// Writes the chosen characters as JSON's `\uXXXX`, with a surrogate pair for those beyond U+FFFF.
pub fn escape_unicode(text: &str, needs_escape: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_escape(c) {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(escaped, "\\u{unit:04x}");
            }
        } else {
            escaped.push(c);
        }
    }
    escaped
}

fn declared_encoding(charset: &str, bytes: &[u8]) -> Result<&'static Encoding, Error> {
    let bare = charset.to_ascii_lowercase().replace(['-', '_'], "");
    match bare.as_str() {
        // Browsers read "ascii" as Windows-1252, which would garble mislabelled UTF-8.
        "ascii" | "usascii" => Ok(UTF_8),
        "utf16" if bytes.first() == Some(&0) => Ok(UTF_16BE),
        "utf16" => Ok(UTF_16LE),
        _ => encoding_named(charset)
            .or_else(|| bytes.is_ascii().then_some(UTF_8))
            .ok_or_else(|| Error::UnknownCharset(charset.to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn a_byte_order_mark_picks_the_encoding_and_is_dropped() {
        let marked = "\u{feff}Tromsø 🛢";
        for bytes in [
            marked.as_bytes().to_vec(),
            utf16(marked, u16::to_le_bytes),
            utf16(marked, u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "Tromsø 🛢");
            assert_eq!(decode_declared(&bytes, Some("latin1")).unwrap(), "Tromsø 🛢");
        }
    }

    #[test]
    fn a_declared_charset_is_honoured_however_it_is_spelled() {
        for charset in ["ISO-8859-1", "latin-1", "Latin1", "cp1252", "iso_8859_1"] {
            assert_eq!(
                decode_declared(b"Troms\xf8", Some(charset)).unwrap(),
                "Tromsø"
            );
        }
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(
                decode_declared(&utf16("Tø", unit), Some("UTF-16")).unwrap(),
                "Tø"
            );
        }
        assert_eq!(
            decode_declared("ø".as_bytes(), Some("us-ascii")).unwrap(),
            "ø"
        );
    }

    #[test]
    fn invalid_or_ambiguous_bytes_are_refused() {
        assert_eq!(decode(b"Troms\xf8"), Err(Error::NotUtf8(5)));
        assert_eq!(decode(&utf16("{}", u16::to_le_bytes)), Err(Error::NulBytes));
        assert_eq!(decode(b"\xff\xfe\0\0{\0\0\0"), Err(Error::NulBytes));
        assert_eq!(
            decode(b"\xff\xfe{\0\0\xd8"),
            Err(Error::Malformed("UTF-16LE"))
        );
        assert_eq!(
            decode_declared(b"\xf8", Some("klingon")),
            Err(Error::UnknownCharset("klingon".into()))
        );
    }
}
