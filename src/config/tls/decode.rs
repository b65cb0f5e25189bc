//! Finds the certificates and private keys in the bytes of a PEM or DER file.
//!
//! rustls's PEM reader is not used, because it silently skips blocks that are indented, joined or
//! labelled differently. Here, whatever cannot be used is returned too, so that it can be reported.

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::parse;

pub struct Item {
    /// The line on which its PEM block begins, or `None` in a binary file.
    pub line: Option<usize>,
    pub content: Content,
}

impl Item {
    pub fn is_usable(&self) -> bool {
        matches!(self.content, Content::Certificate(_) | Content::Key(_))
    }
}

pub enum Content {
    Certificate(CertificateDer<'static>),
    Key(PrivateKeyDer<'static>),
    DamagedCertificate,
    /// The text says what was found and, if there is a way, how to fix it.
    Unusable(&'static str),
}

const PKCS7: &str = "a PKCS#7 bundle; put it in a file of its own, and convert that with `openssl pkcs7 \
    -print_certs -in FILE -out converted-certificates.pem`, adding -inform DER if it is binary";
const PKCS12: &str = "a PKCS#12 (PFX) store; extract its certificates with `openssl pkcs12 -nokeys -in FILE \
    -out converted-certificates.pem`, and its key with `openssl pkcs12 -nocerts -nodes -in FILE -out converted-key.pem`, \
    adding -legacy if the cipher is unsupported";
const JKS: &str = "a Java key store (JKS); extract its certificates with `keytool -list -rfc -keystore FILE \
    > converted-certificates.pem`, or for its key, convert it to PKCS#12 with `keytool -importkeystore -srckeystore \
    FILE -destkeystore store.p12 -deststoretype PKCS12`";
const PUTTY_KEY: &str =
    "a PuTTY key; convert it with `puttygen FILE -O private-openssh -o converted-key.pem`";
const OPENSSH_KEY: &str = "an OpenSSH key; convert it with `install -m 600 FILE converted-key.pem && ssh-keygen -p -N '' -m PKCS8 -f converted-key.pem`, which needs OpenSSH 9.6 for an Ed25519 key";
const ENCRYPTED_KEY: &str =
    "an encrypted private key; decrypt it with `openssl pkey -in FILE -out converted-key.pem`";
const DAMAGED_KEY: &str =
    "a private key that is damaged or cut short; copy it again from its source";
const NOT_TRUSTED: &str =
    "a TRUSTED CERTIFICATE that is marked as not trusted for TLS servers; remove it";
const STRAY_BASE64: &str = "base64 with no BEGIN and END lines; restore those lines, or decode it with `tr -d '\\r' < FILE | base64 -d > decoded`";
const STRAY_DER: &str =
    "binary DER that is damaged, cut short or joined to text; copy it again, or convert it to PEM";
const OTHER: &str = "something that is neither a certificate nor a private key, such as a revocation list, \
    a certificate request or a public key";

/// Unsupported formats, by the bytes that begin the file or its outermost DER sequence.
const SIGNATURES: [(&[u8], &str); 5] = [
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02", PKCS7),
    (b"\x02\x01\x03\x30", PKCS12),
    (b"\xfe\xed\xfe\xed", JKS),
    (b"\xce\xce\xce\xce", JKS),
    (b"PuTTY-User-Key-File", PUTTY_KEY),
];

// These are the DER tags that tell a certificate from a key.
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const SEQUENCE: u8 = 0x30;
const CONTEXT_0: u8 = 0xa0;

/// Also reads a file that is wholly base64, as it is in a Secret that was encoded twice.
pub fn items(bytes: &[u8]) -> Vec<Item> {
    match base64(&ascii(bytes)).map(|decoded| der_or_pem(&decoded)) {
        Some(items) if !items.is_empty() && items.iter().all(Item::is_usable) => items,
        _ => der_or_pem(bytes),
    }
}

fn der_or_pem(bytes: &[u8]) -> Vec<Item> {
    let binary = |content| Item {
        line: None,
        content,
    };
    if let Some(format) = unsupported_format(bytes) {
        return vec![binary(format)];
    }
    if let Some(contents) = der_file(bytes) {
        return contents.into_iter().map(binary).collect();
    }
    let mut items = pem_file(&ascii(bytes));
    let begins_der = |it: &[u8]| matches!(it, [SEQUENCE, 0x82, ..=0x20, _, SEQUENCE | INTEGER]);
    if bytes.windows(5).any(begins_der) {
        items.push(binary(Content::Unusable(STRAY_DER)));
    }
    items
}

/// PEM is ASCII, so dropping all other bytes reads it from any code page, UTF-16 or UTF-32.
fn ascii(bytes: &[u8]) -> String {
    let kept = bytes.iter().filter(|byte| (1..0x80).contains(*byte));
    kept.map(|&byte| char::from(byte)).collect()
}

/// Ignores line ends that are escaped as in JSON.
fn base64(text: &str) -> Option<Vec<u8>> {
    parse::base64(&text.replace("\\n", "").replace("\\r", ""))
}

/// Splits PEM at line ends and at runs of five dashes, which undoes indenting and joining. Each
/// piece comes with its line number. Comments are dropped, so a commented-out root is not trusted.
fn normalise(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // `//` alone does not mark a comment, because base64 can begin with it.
    let is_comment = |line: &str| {
        ["#", ";", "// ", "//-"]
            .iter()
            .any(|it| line.starts_with(it))
    };
    (1..)
        .zip(text.lines().flat_map(|line| line.split('\r')))
        .filter(move |(_, line)| !is_comment(line.trim()))
        .flat_map(|(number, line)| line.split("-----").map(move |piece| (number, piece.trim())))
}

fn pem_file(text: &str) -> Vec<Item> {
    let is_boundary = |piece| label("BEGIN ", piece).or(label("END ", piece)).is_some();
    let mut pieces = normalise(text).peekable();
    let mut items = Vec::new();
    while let Some((line, piece)) = pieces.next() {
        let begin = label("BEGIN ", piece);
        if begin.is_none() && !begins_encoded_file(piece) {
            continue;
        }
        let mut body = String::new();
        while let Some((_, piece)) = pieces.next_if(|(_, piece)| !is_boundary(piece)) {
            body += piece;
        }
        let end = pieces.peek().and_then(|(_, piece)| label("END ", piece));
        let content = match begin {
            // A BEGIN line with no body is a banner that someone wrote.
            Some(_) if body.is_empty() => None,
            Some(label) => pem_block(label, if end == begin { &body } else { "" }),
            None => Some(Content::Unusable(STRAY_BASE64)),
        };
        let line = Some(line);
        items.extend(content.map(|content| Item { line, content }));
    }
    items
}

/// Returns the label of a BEGIN or END line, even if the line has lost some of its dashes.
fn label<'a>(keyword: &str, piece: &'a str) -> Option<&'a str> {
    let label = piece.trim_matches(['-', ' ']).strip_prefix(keyword)?;
    let is_allowed = |c: char| matches!(c, 'A'..='Z' | '0'..='9' | ' ' | '#');
    label.chars().all(is_allowed).then_some(label)
}

/// Whether the last word of `piece` begins the base64 of a DER or PEM file.
fn begins_encoded_file(piece: &str) -> bool {
    let word = piece.rsplit(' ').next().unwrap_or_default();
    word.len() >= 32 && (word.starts_with("MII") || word.starts_with("LS0tLS1CRUdJTi"))
}

/// The body decides before the label does, because Windows labels PKCS#7 as `CERTIFICATE`.
fn pem_block(label: &str, body: &str) -> Option<Content> {
    // OpenSSL writes this block before an EC key, which does not need it.
    if label == "EC PARAMETERS" {
        return None;
    }
    let content = base64(body).and_then(|der| pem_body(label, &der));
    Some(content.unwrap_or(match label {
        "OPENSSH PRIVATE KEY" => Content::Unusable(OPENSSH_KEY),
        _ if body.contains("ENCRYPTED") => Content::Unusable(ENCRYPTED_KEY),
        _ if label.ends_with("PRIVATE KEY") => Content::Unusable(DAMAGED_KEY),
        _ if label.ends_with("CERTIFICATE") || label == "PKCS7" => Content::DamagedCertificate,
        _ => Content::Unusable(OTHER),
    }))
}

fn pem_body(label: &str, der: &[u8]) -> Option<Content> {
    if let Some(format) = unsupported_format(der) {
        return Some(format);
    }
    match split_value(der)? {
        (value, []) => classify(value),
        (value, trust) if label == "TRUSTED CERTIFICATE" => {
            if is_trusted_for_servers(trust)? {
                classify(value)
            } else {
                Some(Content::Unusable(NOT_TRUSTED))
            }
        }
        _ => None,
    }
}

/// After a `TRUSTED CERTIFICATE`, OpenSSL writes optional lists of allowed and of rejected uses.
fn is_trusted_for_servers(trust: &[u8]) -> Option<bool> {
    const SERVER_AUTH: &[u8] = b"\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x01";
    const ANY_USE: &[u8] = b"\x06\x04\x55\x1d\x25\x00";
    let lists = children(split_value(trust)?.0)?;
    let lists_servers = |tag| {
        let uses = children(lists.iter().find(|list| list[0] == tag)?)?;
        Some(uses.contains(&SERVER_AUTH) || uses.contains(&ANY_USE))
    };
    let is_allowed = lists_servers(SEQUENCE).unwrap_or(true);
    let is_rejected = lists_servers(CONTEXT_0).unwrap_or(false);
    Some(is_allowed && !is_rejected)
}

fn unsupported_format(bytes: &[u8]) -> Option<Content> {
    let inner = match split_header(bytes) {
        Some((_, inner)) if bytes[0] == SEQUENCE => inner,
        _ => bytes,
    };
    let found = SIGNATURES.iter().find(|(it, _)| inner.starts_with(it));
    found.map(|(_, description)| Content::Unusable(description))
}

/// Reads one or more DER values that follow each other. Returns `None` for any other file.
fn der_file(mut bytes: &[u8]) -> Option<Vec<Content>> {
    let mut contents = Vec::new();
    while !bytes.trim_ascii().is_empty() {
        let (value, rest) = split_value(bytes)?;
        contents.push(classify(value)?);
        bytes = rest;
    }
    Some(contents)
}

/// Uses only the tags, because a chain may hold certificates that rustls can send but not parse.
fn classify(value: &[u8]) -> Option<Content> {
    // These are the serial number, algorithm, issuer, validity, subject and public key.
    const CERTIFICATE: [u8; 6] = [INTEGER, SEQUENCE, SEQUENCE, SEQUENCE, SEQUENCE, SEQUENCE];
    let tags = |values: &[&[u8]]| Vec::from_iter(values.iter().map(|value| value[0]));
    let parts = children(value).filter(|_| value[0] == SEQUENCE)?;
    Some(match tags(&parts)[..] {
        [SEQUENCE, SEQUENCE, BIT_STRING] => {
            let fields = tags(&children(parts[0])?);
            let after_version = fields.strip_prefix(&[CONTEXT_0]).unwrap_or(&fields);
            if after_version.starts_with(&CERTIFICATE) {
                Content::Certificate(value.to_vec().into())
            } else if fields.starts_with(&[CONTEXT_0]) {
                // Only a certificate has this version field, so it is a damaged one.
                return None;
            } else {
                Content::Unusable(OTHER)
            }
        }
        [SEQUENCE, BIT_STRING] => Content::Unusable(OTHER),
        [SEQUENCE, OCTET_STRING] => Content::Unusable(ENCRYPTED_KEY),
        _ => Content::Key(PrivateKeyDer::try_from(value.to_vec()).ok()?),
    })
}

/// Returns the length that a DER value declares, and the bytes after its tag and length.
fn split_header(bytes: &[u8]) -> Option<(usize, &[u8])> {
    match bytes {
        [_, length @ ..0x80, rest @ ..] => Some((usize::from(*length), rest)),
        [_, size @ 0x80..=0x84, rest @ ..] => {
            let (digits, rest) = rest.split_at_checked(usize::from(size - 0x80))?;
            let length = digits.iter().fold(0, |sum, &it| sum << 8 | usize::from(it));
            Some((length, rest))
        }
        _ => None,
    }
}

/// Returns the first DER value, which begins with its tag, and the bytes that follow it.
fn split_value(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, content) = split_header(bytes)?;
    let rest = content.get(length..)?;
    Some(bytes.split_at(bytes.len() - rest.len()))
}

/// Returns the values inside a DER value.
fn children(value: &[u8]) -> Option<Vec<&[u8]>> {
    let (_, mut content) = split_header(value)?;
    let mut children = Vec::new();
    while !content.is_empty() {
        let (child, rest) = split_value(content)?;
        children.push(child);
        content = rest;
    }
    Some(children)
}
