//! Parses the list response, `{"users": […], "count": N}`, as a stream, so that only one entry is
//! in memory at a time.

use std::{
    fmt,
    io::{BufReader, Read},
};

use anyhow::bail;
use indicatif::ProgressBar;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::spool;
use crate::record::Timestamp;

type EntryCallback<'a> = &'a mut dyn FnMut(&RawValue) -> anyhow::Result<()>;

/// One entry of the list. It has an `error` in place of attributes if the record is unreadable.
#[derive(serde::Deserialize)]
pub struct ListedUser<'a> {
    pub user_id: String,
    #[serde(borrow)]
    pub user_detail: Option<&'a RawValue>,
    pub ttl: Option<u64>,
    pub expires_at: Option<Timestamp>,
    pub error: Option<String>,
}

/// Calls `on_entry` for each entry, and returns their number. An incomplete list is an error.
pub(super) fn read(
    body: impl Read,
    field: &'static str,
    progress: ProgressBar,
    on_entry: EntryCallback,
) -> anyhow::Result<usize> {
    // The sidecar writes one entry on each line.
    let spooled = spool::read_ahead(body, |chunk| {
        progress.inc(chunk.iter().filter(|&&byte| byte == b'\n').count() as u64);
    })?;
    drop(progress);
    let mut users = UsersVisitor {
        field,
        on_entry,
        count: 0,
        callback_error: None,
    };
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(spooled.body));
    let stated_count = json.deserialize_map(ListVisitor(&mut users));
    if let Some(error) = users.callback_error {
        return Err(error);
    }
    let count = users.count;
    match stated_count {
        Ok(Some(stated)) if stated == count => Ok(count),
        Err(error) if error.is_io() || error.is_eof() => match spooled.file_error {
            Some(cause) => bail!(
                "the list was truncated after {count} {field}. A slow reader can cause that, because no temporary file could be written ({cause}); set TMPDIR to a directory with room, or send the output to a file"
            ),
            None => bail!(
                "the list was truncated after {count} {field}; see the sidecar's log for the cause, or the response timeout of any gateway, and try again"
            ),
        },
        _ => bail!("the response is not a sidecar's list; check --url"),
    }
}

/// Visits the outer object. Its value is the `count` field, if there is a `users` field too.
struct ListVisitor<'a, 'b>(&'a mut UsersVisitor<'b>);

impl<'de> Visitor<'de> for ListVisitor<'_, '_> {
    type Value = Option<usize>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut users = None;
        let mut count = None;
        while let Some(name) = map.next_key::<String>()? {
            match name.as_str() {
                name if name == self.0.field => users = Some(map.next_value_seed(&mut *self.0)?),
                "count" => count = map.next_value()?,
                _ => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(users.and(count))
    }
}

/// Visits the `users` array.
struct UsersVisitor<'a> {
    /// The array's name, which is `overrides` in the list of overrides.
    field: &'static str,
    on_entry: EntryCallback<'a>,
    count: usize,
    /// The error is kept here because a serde error would lose its type.
    callback_error: Option<anyhow::Error>,
}

impl<'de> DeserializeSeed<'de> for &mut UsersVisitor<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for &mut UsersVisitor<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("entries")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(entry) = entries.next_element::<Box<RawValue>>()? {
            if let Err(error) = (self.on_entry)(&entry) {
                self.callback_error = Some(error);
                return Err(de::Error::custom("the callback failed"));
            }
            self.count += 1;
        }
        Ok(())
    }
}
