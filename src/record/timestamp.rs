//! A time that is written as RFC 3339.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::value::RawValue;
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use super::problem::Problem;

/// The last second of the year 9999.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

/// A time from 1970 to 9999, in whole microseconds, so that it can always be printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(SystemTime);

#[derive(Debug, thiserror::Error)]
#[error("expected an RFC 3339 time with its zone, such as 2030-01-31T12:00:00Z")]
pub struct BadTimestamp;

impl Timestamp {
    pub fn time(self) -> SystemTime {
        self.0
    }

    /// `null` gives `None`, as if there were no such field.
    pub(super) fn from_json(value: &RawValue) -> Result<Option<Self>, Problem> {
        serde_json::from_str(value.get())
            .map_err(|_| Problem::new("datetime_parsing", BadTimestamp))
    }
}

/// A time outside the range becomes the nearest one inside it.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(UNIX_EPOCH + Duration::from_micros(since_epoch.min(LATEST).as_micros() as u64))
    }
}

impl FromStr for Timestamp {
    type Err = BadTimestamp;

    fn from_str(text: &str) -> Result<Self, BadTimestamp> {
        let time = OffsetDateTime::parse(text.trim(), &Rfc3339).map_err(|_| BadTimestamp)?;
        Ok(SystemTime::from(time).into())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let since_epoch = self.0.duration_since(UNIX_EPOCH).unwrap_or_default();
        match since_epoch.subsec_micros() {
            0 => humantime::format_rfc3339_seconds(self.0).fmt(f),
            _ => humantime::format_rfc3339_micros(self.0).fmt(f),
        }
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(Error::custom)
    }
}
