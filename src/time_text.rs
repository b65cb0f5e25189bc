//! Parses the times that people write: in settings, on the command line and in files.
//!
//! The fuzz crate includes this file by path, so it imports only `record` from the crate.

use std::{
    str::FromStr,
    time::{Duration, SystemTime},
};

use crate::record::{Expiry, Timestamp};

const DAY: Duration = Duration::from_secs(86_400);

/// A time such as `36h`, `2030-01-31` or `2030-01-31T12:00:00Z`.
#[derive(Clone, Copy, Debug)]
pub enum Time {
    Relative(Duration),
    /// The start of a day in UTC.
    Date(Timestamp),
    Exact(Timestamp),
}

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        // A bare number is refused, because 20300131 would be read as seconds.
        let relative = || duration(text).ok().filter(|_| text.parse::<f64>().is_err());
        None.or_else(|| text.parse().ok().map(Self::Exact))
            .or_else(|| format!("{text}T00:00:00Z").parse().ok().map(Self::Date))
            .or_else(|| {
                relative()
                    .filter(|&it| it < Expiry::LONGEST)
                    .map(Self::Relative)
            })
            .ok_or(
                "expected a time such as 36h, a date such as 2030-01-31, or an RFC 3339 time with \
                its zone such as 2030-01-31T12:00:00Z",
            )
    }
}

impl Time {
    /// Reads it as a start. A relative time counts from `origin`.
    pub fn start(self, origin: SystemTime) -> Timestamp {
        match self {
            Self::Relative(duration) => (origin + duration).into(),
            Self::Date(time) | Self::Exact(time) => time,
        }
    }

    /// Reads it as an end, so a date includes its whole day.
    pub fn end(self, origin: SystemTime) -> Timestamp {
        match self {
            Self::Date(start) => (start.time() + DAY).into(),
            _ => self.start(origin),
        }
    }

    /// Reads it as a time in the past, so `36h` means 36 hours before `now`.
    pub fn ago(self, now: SystemTime) -> Timestamp {
        match self {
            Self::Relative(duration) => (now - duration).into(),
            _ => self.start(now),
        }
    }
}

/// A bare number is seconds. That includes `1e+06`, which is how Helm prints a large one.
pub fn duration(text: &str) -> Result<Duration, String> {
    const EXPECTED: &str = "expected seconds, or a time such as 500ms, 30s, 2m, 1h or 7d";
    if let Ok(seconds) = text.parse() {
        return Duration::try_from_secs_f64(seconds).map_err(|_| EXPECTED.into());
    }
    let mut total = None;
    for term in terms(text) {
        let time = humantime::parse_duration(term).map_err(|_| EXPECTED)?;
        let number = term.trim_end_matches(char::is_alphabetic);
        if &term[number.len()..] == "M" {
            return Err(
                "the unit M may mean minutes or months; write m for minutes, or d for days".into(),
            );
        }
        // humantime would read `1 5m` as `15m`. A space may only separate thousands.
        let mut later_groups = number.split_whitespace().skip(1);
        if later_groups.any(|digits| digits.len() != 3) {
            return Err("expected a unit after each number, as in 1h 5m".into());
        }
        let sum = time.checked_add(total.unwrap_or_default());
        total = Some(sum.ok_or(EXPECTED)?);
    }
    total.ok_or_else(|| EXPECTED.into())
}

/// Splits a time such as `1h30m` into its numbers, each with its unit.
fn terms(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let unit = text.trim_start_matches(|c: char| !c.is_alphabetic());
        let rest = unit.trim_start_matches(char::is_alphabetic);
        let term = text[..text.len() - rest.len()].trim();
        text = rest;
        Some(term).filter(|term| !term.is_empty())
    })
}
