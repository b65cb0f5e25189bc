//! Reads the times in a file and in `--ttl`, and works out when the file's entries expire.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{
    input::{FileContents, ImportEntry},
    output::{time_left, user_count},
    sidecar::SidecarClient,
};
use crate::{
    record::{Expiry, Timestamp, Ttl},
    time_text::Time,
};

const EXPECTED_TTL: &str = "expected whole seconds or a time such as 36h, of up to a year; or a date such as 2030-01-31, or an RFC 3339 time with its zone";
const EXPECTED_END: &str =
    "expected an RFC 3339 time with its zone, a date such as 2030-01-31, or a time such as 36h";

#[derive(Deserialize)]
struct EntryFields<'a> {
    user_id: String,
    #[serde(borrow)]
    ttl: Option<&'a RawValue>,
    expires_at: Option<&'a RawValue>,
}

impl<'a> EntryFields<'a> {
    /// Returns `None` for an entry that the sidecar refuses anyway.
    fn parse(entry: &'a ImportEntry) -> Option<Self> {
        serde_json::from_str(&entry.json).ok()
    }

    fn time_left(&self) -> Option<Duration> {
        if let Some(time) = self.expires_at {
            return Some(Expiry::from_json(time).ok()??.remaining());
        }
        let seconds = self.ttl?.get().trim_matches('"').trim().parse().ok()?;
        Ttl::from_seconds(seconds).map(Ttl::duration)
    }
}

/// Parses the value of `--ttl`.
pub fn parse_ttl(text: &str) -> Result<Expiry, &'static str> {
    let expiry = seconds_or_time(text).ok_or(EXPECTED_TTL)?;
    match expiry.remaining() {
        Duration::ZERO => Err("this time has passed"),
        left if left > Ttl::MAX.duration() => Err("expected a time within a year"),
        _ => Ok(expiry),
    }
}

fn seconds_or_time(text: &str) -> Option<Expiry> {
    match text.trim().parse() {
        Ok(seconds) => Ttl::from_seconds(seconds).map(Expiry::After),
        Err(_) => time(text),
    }
}

fn time(text: &str) -> Option<Expiry> {
    match text.parse().ok()? {
        Time::Relative(left) => Ttl::from_seconds(left.as_secs_f64()).map(Expiry::After),
        time => Some(Expiry::At(time.end(SystemTime::now()).time())),
    }
}

/// Reads the two keys of a file that give an expiry. As in the API, `expires_at` wins.
pub(super) fn from_keys(
    ttl: Option<&RawValue>,
    expires_at: Option<&RawValue>,
) -> anyhow::Result<Option<Expiry>> {
    let text = |json: &RawValue| {
        serde_json::from_str(json.get()).unwrap_or_else(|_| json.get().to_owned())
    };
    let ttl = ttl.map(|it| {
        seconds_or_time(&text(it))
            .context(EXPECTED_TTL)
            .context("ttl")
    });
    let end = expires_at.map(|it| time(&text(it)).context(EXPECTED_END).context("expires_at"));
    Ok(end.transpose()?.or(ttl.transpose()?))
}

/// Gives each entry the expiry that `choose` returns for its own, in a form that the API takes. An
/// entry with an invalid time becomes an error.
pub fn set_expiries(
    file: &mut FileContents,
    mut choose: impl FnMut(Option<Expiry>) -> Option<Expiry>,
) {
    let mut set = |entry: &mut ImportEntry| {
        let Some(fields) = EntryFields::parse(entry) else {
            return anyhow::Ok(());
        };
        let (key, value) = match choose(from_keys(fields.ttl, fields.expires_at)?) {
            None => return Ok(()),
            Some(Expiry::After(ttl)) => ("ttl", to_raw_value(&ttl.seconds())?),
            Some(end) => ("expires_at", to_raw_value(&Timestamp::from(end.time()))?),
        };
        let mut members: BTreeMap<String, &RawValue> = serde_json::from_str(&entry.json)?;
        members.retain(|name, _| name != "ttl" && name != "expires_at");
        members.insert(key.into(), &value);
        entry.json = serde_json::to_string(&members)?;
        entry.json.shrink_to_fit();
        Ok(())
    };
    file.entries.retain_mut(|entry| {
        let result = set(entry);
        result
            .map_err(|error| file.errors.add(entry.line, format!("{error:#}")))
            .is_ok()
    });
}

/// When the entries of a valid file expire.
#[derive(Default)]
pub struct ExpirySummary {
    /// The number of entries whose `expires_at` has passed, which the sidecar skips.
    pub expired: usize,
    first_expired_line: Option<usize>,
    dated: usize,
    shortest_and_longest: Option<(Duration, Duration)>,
    undated: usize,
    last_undated_user: Option<String>,
}

impl ExpirySummary {
    pub fn of(entries: &[ImportEntry]) -> Self {
        let mut summary = Self::default();
        for entry in entries {
            let Some(fields) = EntryFields::parse(entry) else {
                continue;
            };
            match fields.time_left() {
                Some(Duration::ZERO) => {
                    summary.expired += 1;
                    summary.first_expired_line.get_or_insert(entry.line);
                }
                Some(left) => {
                    summary.dated += 1;
                    let (shortest, longest) = summary.shortest_and_longest.unwrap_or((left, left));
                    summary.shortest_and_longest = Some((shortest.min(left), longest.max(left)));
                }
                None => {
                    summary.undated += 1;
                    summary.last_undated_user = Some(fields.user_id);
                }
            }
        }
        summary
    }

    /// Returns what is known before the write.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::from_iter(self.first_expired_line.map(|line| {
            let users = user_count(self.expired);
            format!("But expires_at has passed for {users}, as on line {line}. Their records stay as they are.")
        }));
        if let Some((shortest, longest)) = self.shortest_and_longest {
            let when = if shortest.as_secs() == longest.as_secs() {
                format!("at {}", time_after(shortest))
            } else {
                format!(
                    "between {} and {}",
                    time_after(shortest),
                    time_after(longest)
                )
            };
            notes.push(format!("{} will expire {when}.", user_count(self.dated)));
        }
        if self.undated > 0 {
            notes.push(format!(
                "{} with no ttl or expires_at will expire after the sidecar's CACHE_EXPIRE_TIME, which is 15 minutes unless it was changed. Use --ttl to choose.",
                user_count(self.undated)
            ));
        }
        notes
    }

    /// Finds out the sidecar's default TTL by reading back the last record that was given it. The
    /// import has succeeded by now, so a failure only leaves the note out.
    pub fn default_ttl_note(&self, client: &SidecarClient) -> Option<String> {
        let record = client.get(self.last_undated_user.as_ref()?).ok()?;
        let left = Duration::from_secs(record.ttl).min(Ttl::MAX.duration());
        Some(format!(
            "By the sidecar's default, {} will expire by {}.",
            user_count(self.undated),
            time_after(left)
        ))
    }
}

pub(super) fn time_after(left: Duration) -> String {
    let time = humantime::format_rfc3339_seconds(SystemTime::now() + left);
    format!("{time} (in {})", time_left(left.as_secs()))
}
