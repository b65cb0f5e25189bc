//! When a record expires: a TTL in seconds, or an absolute `expires_at`.

use std::time::{Duration, SystemTime};

use serde_json::value::RawValue;

use super::{json, problem::Problem, timestamp::Timestamp};

const ONE_YEAR: u32 = 365 * 24 * 60 * 60;

/// A record's time to live, in whole seconds, from one second to one year.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ttl(u32);

impl Ttl {
    pub const MAX: Self = Self(ONE_YEAR);
    pub const EXPECTED: &str = "expected whole seconds from 1 to 31536000 (one year)";

    pub fn from_seconds(seconds: f64) -> Option<Self> {
        let in_range = (1.0..=f64::from(ONE_YEAR)).contains(&seconds);
        (in_range && seconds.fract() == 0.0).then_some(Self(seconds as u32))
    }

    /// `600`, `600.0` and `"600"` all mean 600. `null` gives `None`, as if there were no `ttl`.
    pub(super) fn from_json(value: &RawValue) -> Result<Option<Self>, Problem> {
        if value.get() == "null" {
            return Ok(None);
        }
        let is_quoted = value.get().starts_with('"');
        let quoted = is_quoted.then(|| json::string(value).ok()).flatten();
        let number = quoted.as_deref().map_or(value.get(), str::trim);
        let seconds = number.parse().unwrap_or(f64::NAN);
        // These are the error types of FastAPI, each named for the constraint that failed.
        let kind = match seconds {
            ..1.0 => "greater_than_equal",
            _ if seconds > f64::from(ONE_YEAR) => "less_than_equal",
            _ => "int_parsing",
        };
        Self::from_seconds(seconds)
            .map(Some)
            .ok_or_else(|| Problem::new(kind, Self::EXPECTED))
    }

    pub fn seconds(self) -> u32 {
        self.0
    }

    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

/// When a record that is being written expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    After(Ttl),
    At(SystemTime),
    /// This is only for the keys that hold overrides.
    Never,
}

impl Expiry {
    /// Stands for "never", and is short enough to add to an `Instant`.
    pub const LONGEST: Duration = Duration::from_secs(100 * ONE_YEAR as u64);

    /// Parses an `expires_at`. `null` gives `None`, as if there were no such field.
    pub fn from_json(value: &RawValue) -> Result<Option<Self>, Problem> {
        let Some(time) = Timestamp::from_json(value)? else {
            return Ok(None);
        };
        let expiry = Self::At(time.time());
        if expiry.remaining() > Ttl::MAX.duration() {
            let msg = "expected a time within a year";
            return Err(Problem::new("less_than_equal", msg));
        }
        Ok(Some(expiry))
    }

    pub fn remaining(self) -> Duration {
        match self {
            Self::After(ttl) => ttl.duration(),
            Self::At(time) => time.duration_since(SystemTime::now()).unwrap_or_default(),
            Self::Never => Self::LONGEST,
        }
    }

    /// Rounds the remaining time down to whole seconds, but to no less than one.
    pub fn to_ttl(self) -> Ttl {
        Ttl(self.remaining().as_secs().clamp(1, ONE_YEAR.into()) as u32)
    }

    pub fn time(self) -> SystemTime {
        match self {
            Self::At(time) => time,
            _ => SystemTime::now() + self.remaining(),
        }
    }
}
