//! Works out when the entries of an import expire, and gives a TTL to those that have none.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{
    input::ImportEntry,
    output::{time_left, user_count},
    sidecar::SidecarClient,
};
use crate::record::{Expiry, Ttl};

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

/// Gives `ttl` to each entry that has no expiry of its own. Returns how many have one.
pub fn set_default_ttl(entries: &mut [ImportEntry], ttl: Ttl) -> serde_json::Result<usize> {
    let seconds = to_raw_value(&ttl.seconds())?;
    let mut unchanged = 0;
    for entry in entries {
        if EntryFields::parse(entry).is_none_or(|it| it.ttl.or(it.expires_at).is_some()) {
            unchanged += 1;
            continue;
        }
        // Appending the key would repeat it in an entry that has `"ttl": null`.
        let mut members: BTreeMap<String, &RawValue> = serde_json::from_str(&entry.json)?;
        members.insert("ttl".into(), &seconds);
        entry.json = serde_json::to_string(&members)?;
    }
    Ok(unchanged)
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

fn time_after(left: Duration) -> String {
    let time = humantime::format_rfc3339_seconds(SystemTime::now() + left);
    format!("{time} (in {})", time_left(left.as_secs()))
}
