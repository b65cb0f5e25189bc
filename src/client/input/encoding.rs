//! Decodes a file to import. Spreadsheets often save CSV in a legacy code page, and the file does
//! not say which.

use std::borrow::Cow;

use anyhow::{Context, bail, ensure};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, MACINTOSH, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::text;

const NOT_TEXT: &str = "the file is not text. If it is a workbook such as an .xlsx, save the sheet as \"CSV UTF-8\". If it is compressed, unpack it";

/// Parses the value of `--encoding`.
pub fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    text::encoding_named(name)
        .ok_or("expected an encoding such as utf-8, windows-1250 or shift_jis")
}

/// Returns the text, and a note for the user if the encoding was guessed.
pub(super) fn decode<'a>(
    bytes: &'a [u8],
    chosen: Option<&'static Encoding>,
) -> anyhow::Result<(Cow<'a, str>, Option<String>)> {
    if chosen.is_some_and(Encoding::is_single_byte) && is_non_ascii_utf8(bytes) {
        bail!("the file is UTF-8; leave --encoding out");
    }
    let declared = chosen.or_else(|| utf16_without_bom(bytes));
    match text::decode_declared(bytes, declared.map(Encoding::name)) {
        Err(text::Error::NotUtf8(offset))
            if declared.is_none() && Encoding::for_bom(bytes).is_none() =>
        {
            ensure!(!bytes.contains(&0), NOT_TEXT);
            decode_code_page(bytes, offset)
        }
        decoded => {
            let text = decoded.context("cannot read the file")?;
            ensure!(!text.contains('\0'), NOT_TEXT);
            Ok((text, None))
        }
    }
}

/// A file begins with ASCII characters, each of which has one zero byte in UTF-16.
fn utf16_without_bom(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    }
}

fn is_non_ascii_utf8(bytes: &[u8]) -> bool {
    !bytes.is_ascii() && str::from_utf8(bytes).is_ok()
}

/// Accepts Windows-1252, Excel's usual code page, if the text looks right in it. Any other code
/// page needs `--encoding`. `offset` is that of the first byte that is not UTF-8.
fn decode_code_page(bytes: &[u8], offset: usize) -> anyhow::Result<(Cow<'_, str>, Option<String>)> {
    let end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let line = 1 + bytes[..offset].iter().filter(|&&byte| byte == end).count();
    if bytes.split(|&byte| byte == end).any(is_non_ascii_utf8) {
        bail!(
            "line {line} is not UTF-8, and other lines are; retype that line and save the file as UTF-8, or if the whole file has another encoding, name it with --encoding"
        );
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let detected = detector.guess(None, Utf8Detection::Deny);
    let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
    if detected == WINDOWS_1252 && looks_western(&text) {
        let word = first_non_ascii_word(&text);
        let note = format!(
            "The file is not UTF-8. Read in windows-1252, line {line} has \"{word:.40}\"; if that is wrong, use --encoding."
        );
        return Ok((text, Some(note)));
    }
    let mut samples = Vec::new();
    for encoding in [detected, WINDOWS_1252, MACINTOSH] {
        let (text, _) = encoding.decode_without_bom_handling(bytes);
        let word = first_non_ascii_word(&text);
        samples.push(format!(
            "\"{word:.40}\" with --encoding {}",
            encoding.name()
        ));
    }
    samples.dedup();
    bail!(
        "the file is not UTF-8, and its encoding is uncertain: line {line} has {}. Add the flag that is right, or save the sheet as \"CSV UTF-8\"",
        samples.join(", or ")
    )
}

fn first_non_ascii_word(text: &str) -> &str {
    let mut words = text.split(|c: char| c.is_ascii() && !c.is_ascii_alphanumeric());
    words.find(|word| !word.is_ascii()).unwrap_or_default()
}

/// The detector reports the Mac and DOS code pages as Windows-1252. Decoded that way, their letters
/// become symbols inside words, or letters that Western names rarely have.
fn looks_western(text: &str) -> bool {
    let chars: Vec<_> = text.chars().collect();
    let is_usual =
        |c: char| c.is_ascii() || matches!(c, 'À'..='ÿ' | '’' | '–' | '\u{a0}' | 'º' | 'ª' | '°');
    chars.array_windows().all(|&[before, c, after]| {
        let is_in_word = before.is_alphabetic() && after.is_alphabetic();
        is_usual(c) || !(is_in_word || c.is_alphabetic() || c.is_control())
    })
}
