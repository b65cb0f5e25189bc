//! Validated partition ids and user ids, and the store key that is built from them.

use std::{
    borrow::Borrow,
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use icu_properties::{
    CodePointMapData, CodePointSetData,
    props::{DefaultIgnorableCodePoint, GeneralCategory},
};

const MAX_PARTITION_BYTES: usize = 128;
const MAX_USER_ID_BYTES: usize = 512;

/// A lowercased partition id. It contains no `:`, so the keys of two partitions cannot collide.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Partition(Box<str>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a partition id is 1 to {MAX_PARTITION_BYTES} of A-Z, a-z, 0-9, '.', '_' and '-'")]
pub struct BadPartition;

impl FromStr for Partition {
    type Err = BadPartition;

    fn from_str(id: &str) -> Result<Self, BadPartition> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-');
        if id.is_empty() || id.len() > MAX_PARTITION_BYTES || !id.bytes().all(allowed) {
            return Err(BadPartition);
        }
        Ok(Self(id.to_ascii_lowercase().into()))
    }
}

impl Partition {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A user id, with its ASCII letters lowercased.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UserId(Arc<str>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadUserId {
    #[error("the user id is empty")]
    Empty,
    #[error("the user id is longer than {MAX_USER_ID_BYTES} bytes")]
    TooLong,
    #[error("the user id is not UTF-8")]
    NotUtf8,
    #[error("the user id contains a control character")]
    Control,
    #[error(
        "the user id begins or ends with white space or an invisible character (U+{0:04X}), so it would not match the user's token; remove that character"
    )]
    Padded(u32),
}

impl UserId {
    /// Only ASCII is lowercased: Unicode folding would merge users, such as the Kelvin sign and `k`.
    pub fn new(id: &str) -> Result<Self, BadUserId> {
        if id.is_empty() {
            Err(BadUserId::Empty)
        } else if id.len() > MAX_USER_ID_BYTES {
            Err(BadUserId::TooLong)
        } else if id.chars().any(char::is_control) {
            Err(BadUserId::Control)
        } else {
            Ok(Self(id.to_ascii_lowercase().into()))
        }
    }

    /// Refuses an id that begins or ends with an invisible character. Reads and deletes skip this
    /// check, so that an existing record with such an id can still be removed.
    pub fn check_writable(&self) -> Result<(), BadUserId> {
        let ends = [self.0.chars().next(), self.0.chars().next_back()];
        match ends.into_iter().flatten().find(|&c| is_invisible(c)) {
            Some(padding) => Err(BadUserId::Padded(padding.into())),
            None => Ok(()),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The configured start of every store key.
#[derive(Clone, Debug)]
pub struct KeyPrefix(Box<str>);

impl FromStr for KeyPrefix {
    type Err = &'static str;

    fn from_str(prefix: &str) -> Result<Self, Self::Err> {
        if !(1..=128).contains(&prefix.len()) || !prefix.bytes().all(|b| b.is_ascii_graphic()) {
            return Err("expected 1 to 128 printable ASCII characters, with no spaces");
        }
        Ok(Self(format!("{prefix}:").into()))
    }
}

impl KeyPrefix {
    /// Returns the prefix with its trailing colon.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn key(&self, partition: &Partition, user: &UserId) -> Key {
        self.join(true, ["", partition.as_str(), ":", user.as_str()])
    }

    /// Returns the start that the keys of one partition's records share.
    pub fn partition_prefix(&self, partition: &Partition) -> Key {
        self.join(true, ["", partition.as_str(), ":", ""])
    }

    /// Returns a key for testing the store. Its partition is empty, so it is no user's key.
    pub fn probe_key(&self) -> Key {
        self.join(true, [":probe", "", "", ""])
    }

    /// Like the probe's, these keys are in no partition, so no release lists them as records.
    pub fn overrides_key(&self, partition: &Partition, user: &UserId) -> Key {
        self.join(
            false,
            [":overrides:", partition.as_str(), ":", user.as_str()],
        )
    }

    pub fn overrides_prefix(&self, partition: &Partition) -> Key {
        self.join(false, [":overrides:", partition.as_str(), ":", ""])
    }

    /// Returns the key that exists if the partition has ever had an override.
    pub fn marker_key(&self, partition: &Partition) -> Key {
        self.join(false, [":has-overrides:", partition.as_str(), "", ""])
    }

    fn join(&self, is_record: bool, [a, b, c, d]: [&str; 4]) -> Key {
        let text = [&*self.0, a, b, c, d].concat().into();
        Key { text, is_record }
    }
}

/// A key in the store. A record's is `<prefix>:<partition>:<user id>`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    text: Box<str>,
    is_record: bool,
}

impl Key {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// A record must have an expiry. Overrides and their marker need none.
    pub fn is_record(&self) -> bool {
        self.is_record
    }
}

/// `Borrow` requires the same hash as that of the text.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl Borrow<str> for Key {
    fn borrow(&self) -> &str {
        &self.text
    }
}

/// Unicode classes these as symbols, but they show nothing: the blank Braille pattern, and the
/// object replacement character that stands for a picture in pasted text.
const BLANK_SYMBOLS: [char; 2] = ['\u{2800}', '\u{fffc}'];

/// Whether a person who reads or pastes a text cannot see `c`. This includes white space.
pub fn is_invisible(c: char) -> bool {
    if c.is_ascii() {
        return !c.is_ascii_graphic();
    }
    c.is_whitespace()
        || c.is_control()
        || CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(c)
        || CodePointMapData::<GeneralCategory>::new().get(c) == GeneralCategory::Format
        || BLANK_SYMBOLS.contains(&c)
}
