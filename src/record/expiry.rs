use std::time::{Duration, SystemTime};

use serde_json::value::RawValue;
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use super::{problem::Problem, ttl::Ttl};

/// How long a write lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    After(Ttl),
    At(SystemTime),
}

impl Expiry {
    /// An `expires_at`. `null` leaves the choice to the `ttl`.
    pub fn from_json(value: &RawValue) -> Result<Option<Self>, Problem> {
        const EXPECTED: &str =
            "expected an RFC 3339 time with its zone, such as 2030-01-31T12:00:00Z";
        let unreadable = || Problem::new("datetime_parsing", EXPECTED);
        let text: Option<String> = serde_json::from_str(value.get()).map_err(|_| unreadable())?;
        let Some(text) = text else { return Ok(None) };
        let time = OffsetDateTime::parse(text.trim(), &Rfc3339).map_err(|_| unreadable())?;
        let expiry = Self::At(time.into());
        match expiry.remaining() > Ttl::LONGEST.duration() {
            true => Err(Problem::new(
                "less_than_equal",
                "expected a time within a year",
            )),
            false => Ok(Some(expiry)),
        }
    }

    pub fn remaining(self) -> Duration {
        match self {
            Self::After(ttl) => ttl.duration(),
            Self::At(time) => time.duration_since(SystemTime::now()).unwrap_or_default(),
        }
    }

    pub fn time(self) -> SystemTime {
        match self {
            Self::After(ttl) => SystemTime::now() + ttl.duration(),
            Self::At(time) => time,
        }
    }
}
