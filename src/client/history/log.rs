//! Streams logs, and keeps the changes of one user.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{BufRead, BufReader, Read},
};

use anyhow::{Context, bail, ensure};
use encoding_rs::{DecoderResult, UTF_8};
use serde::Deserialize;

use super::{
    change::{Action, Change},
    collector, order,
};
use crate::record::{Partition, Timestamp, UserId};

/// An audit line is under 16 KiB, which leaves ample room for a collector's additions.
const MAX_LINE_BYTES: usize = 1 << 20;
/// The first bytes of gzip, zstd, xz, bzip2, lz4 and zip files.
const COMPRESSED: [&[u8]; 6] = [
    b"\x1f\x8b",
    b"\x28\xb5\x2f\xfd",
    b"\xfd7zXZ",
    b"BZh",
    b"\x04\x22\x4d\x18",
    b"PK\x03\x04",
];

pub struct Log {
    pub(super) user: UserId,
    pub(super) partition: Option<String>,
    /// The key puts the changes in order, and is the same for two copies of a line.
    found: BTreeMap<(Timestamp, Action, [Option<String>; 3]), Change>,
    changes: Vec<Change>,
    /// The time of the last audit line, of any user.
    pub(super) end: Option<Timestamp>,
    /// The place of the first ignored line that names this user.
    pub(super) ignored_of_user: Option<String>,
    has_audit_lines: bool,
    /// The number of lines that only resemble audit lines, and the place of the first.
    ignored: Option<(u64, String)>,
}

#[derive(Deserialize)]
struct Subject {
    user: Option<String>,
    timestamp: Option<Timestamp>,
}

impl Log {
    pub fn new(user: UserId, partition: Option<Partition>) -> Self {
        Self {
            user,
            partition: partition.map(|it| it.to_string()),
            found: BTreeMap::new(),
            changes: Vec::new(),
            end: None,
            ignored_of_user: None,
            has_audit_lines: false,
            ignored: None,
        }
    }

    pub fn read(&mut self, name: &str, source: impl Read) -> anyhow::Result<()> {
        let bare_of = |text: &str| text.replace(['\\', ' '], "").to_lowercase();
        let names_user = bare_of(&format!(r#""user":"{}""#, self.user.as_str()));
        for_each_line(source, |number, line| {
            if !line.contains("audit") {
                return Ok(());
            }
            if let Some(json) = collector::audit_line(line) {
                return self.add(&json).with_context(|| {
                    format!("line {number} is a damaged audit line of this user; restore it")
                });
            }
            let bare = bare_of(line);
            if bare.contains(r#""target":"audit""#) {
                let place = || format!("line {number} of {name}");
                self.ignored.get_or_insert_with(|| (0, place())).0 += 1;
                if bare.contains(&names_user) {
                    self.ignored_of_user.get_or_insert_with(place);
                }
            }
            Ok(())
        })
    }

    fn add(&mut self, json: &str) -> anyhow::Result<()> {
        self.has_audit_lines = true;
        let is_of_user = match serde_json::from_str::<Subject>(json) {
            Ok(it) => {
                self.end = self.end.max(it.timestamp);
                (it.user).is_some_and(|it| UserId::new(&it).as_ref() == Ok(&self.user))
            }
            Err(_) => json.contains(&format!(r#""user":"{}""#, self.user.as_str())),
        };
        if is_of_user
            && let Some(change) = Change::parse(json)?
            && (self.partition.is_none() || self.partition == change.line.partition)
        {
            let line = &change.line;
            let ids = [&line.partition, &line.override_name, &line.correlation_id];
            let key = (change.time, line.action, ids.map(Clone::clone));
            self.end = self.end.max(Some(change.time));
            self.found.insert(key, change);
        }
        Ok(())
    }

    pub fn warning(&self) -> Option<String> {
        let (count, first) = self.ignored.as_ref()?;
        Some(format!(
            "Ignored {count} line(s) with audit text in an unknown format, first {first}. If they are audit lines, extract them with jq or cut, one to a line."
        ))
    }

    /// Checks the input as a whole, once all of it has been read.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        ensure!(
            self.has_audit_lines,
            "the input has no audit lines; expected the sidecars' standard error, with one entry to a line"
        );
        self.changes = order::as_applied(std::mem::take(&mut self.found).into_values());
        let partitions: BTreeSet<_> = self.changes().flat_map(|it| &it.line.partition).collect();
        match Vec::from_iter(partitions.into_iter().cloned()).as_slice() {
            [] => {}
            [one] => self.partition = Some(one.clone()),
            several => bail!(
                "this user has changes in the partitions {}; choose one with --partition",
                several.join(", ")
            ),
        }
        Ok(())
    }

    /// Returns the changes, oldest first.
    pub(super) fn changes(&self) -> impl DoubleEndedIterator<Item = &Change> {
        self.changes.iter()
    }
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. A line over the limit is cut short.
fn for_each_line(
    source: impl Read,
    mut visit: impl FnMut(u64, &str) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut source = BufReader::with_capacity(1 << 16, source);
    let start = source.fill_buf()?;
    ensure!(
        !COMPRESSED.iter().any(|magic| start.starts_with(magic)),
        "it is compressed; unpack it first, or pipe it in, as with zcat"
    );
    let mut decoder = UTF_8.new_decoder();
    let (mut text, mut line, mut number) = (String::with_capacity(1 << 16), String::new(), 1);
    loop {
        let bytes = source.fill_buf()?;
        if bytes.is_empty() {
            return visit(number, &line);
        }
        text.clear();
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut text, false);
        source.consume(read);
        if let DecoderResult::Malformed(..) = result {
            // JSON cannot contain a NUL, so a garbled value is never taken for a real one.
            text.push('\0');
        }
        for piece in text.split_inclusive('\n') {
            if line.len() < MAX_LINE_BYTES {
                line.push_str(piece);
            }
            if piece.ends_with('\n') {
                visit(number, &line)?;
                line.clear();
                number += 1;
            }
        }
    }
}
