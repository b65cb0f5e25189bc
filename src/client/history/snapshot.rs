//! What OPA would have read at a past time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, SystemTime},
};

use serde::Serialize;
use serde_json::value::RawValue;

use super::{
    change::Change,
    listing::Listing,
    log::Log,
    timeline::{InForce, Timeline},
};
use crate::{
    client::output::{align, json_line},
    ops::escaped,
    record::{Override, Overrides, Timestamp},
    time_text::Time,
};

const ASSUMPTION: &str =
    "This covers the audited attributes, and assumes that the input has every pod's audit lines.";

#[derive(Serialize)]
pub struct Snapshot<'a> {
    user_id: &'a str,
    partition: Option<&'a str>,
    at: Timestamp,
    #[serde(flatten)]
    answer: Answer<'a>,
    /// The time of the last audit line, if that is before `at`.
    #[serde(skip_serializing_if = "Option::is_none")]
    lines_end_at: Option<Timestamp>,
    /// For a plain date, the times at which the user changed during that day.
    #[serde(skip_serializing_if = "Option::is_none")]
    changes_later_that_day: Option<BTreeSet<Timestamp>>,
}

#[derive(Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
enum Answer<'a> {
    Record {
        effective: Box<RawValue>,
        user_detail: &'a RawValue,
        /// This is `None` if the lines tell the values, but not the expiry.
        expires_at: Option<Timestamp>,
        overrides: Vec<ActiveOverride<'a>>,
    },
    NoRecord,
    Unknown {
        why: String,
    },
}

#[derive(Serialize)]
struct ActiveOverride<'a> {
    name: &'a str,
    user_detail: &'a RawValue,
    write: Option<&'a Change>,
}

impl<'a> Snapshot<'a> {
    pub fn new(log: &'a Log, time: Time, now: SystemTime) -> Self {
        let at = time.ago(now);
        Self {
            user_id: log.user.as_str(),
            partition: log.partition.as_deref(),
            at,
            answer: Answer::at(log, at),
            lines_end_at: log.end.filter(|&end| end < at),
            changes_later_that_day: matches!(time, Time::Date(_))
                .then(|| changes_between(log, at, time.end(now).min(now.into()))),
        }
    }

    pub fn text(&self) -> String {
        let mut rows = vec![["AT".into(), self.at.to_string()]];
        let mut add = |name: &str, text: String| rows.push([name.into(), json_line(&text)]);
        match &self.answer {
            Answer::NoRecord => add("OPA READ", "no record".into()),
            Answer::Unknown { why } => add("OPA READ", format!("The lines do not tell. {why}.")),
            Answer::Record {
                effective,
                user_detail,
                expires_at,
                overrides,
            } => {
                let until =
                    |end: Option<Timestamp>| end.map_or(String::new(), |it| format!(" until {it}"));
                add("OPA READ", effective.to_string());
                add("RECORD", format!("{user_detail}{}", until(*expires_at)));
                for it in overrides {
                    let (name, detail) = (it.name, it.user_detail);
                    let end = until(it.write.and_then(|it| it.line.expires_at));
                    add("OVERRIDE", format!("{name} {detail}{end}"));
                }
            }
        }
        for time in self.changes_later_that_day.iter().flatten() {
            add("CHANGED", format!("later that day, at {time}"));
        }
        if let Some(end) = self.lines_end_at {
            add(
                "LINES END",
                format!("earlier, at {end}, so any change after that is missing"),
            );
        }
        let user = escaped(self.user_id).into();
        rows.insert(0, ["USER".into(), user]);
        align(&rows) + ASSUMPTION
    }
}

impl<'a> Answer<'a> {
    fn at(log: &'a Log, at: Timestamp) -> Self {
        Self::try_at(log, at).unwrap_or_else(|why| Self::Unknown { why })
    }

    fn try_at(log: &'a Log, at: Timestamp) -> Result<Self, String> {
        if let Some(place) = &log.ignored_of_user {
            return Err(format!(
                "This user is named in {place}, which was ignored because its format is unknown"
            ));
        }
        let mut by_override = BTreeMap::<_, Vec<_>>::new();
        for change in log.changes() {
            let name = change.line.override_name.as_deref();
            by_override.entry(name).or_default().push(change);
        }
        let of_record = by_override.remove(&None).unwrap_or_default();
        let Some(record) = in_force(None, &of_record, at)? else {
            return match log.end {
                Some(end) if end < at && !matches!(in_force(None, &of_record, end), Ok(None)) => {
                    Err(format!(
                        "The lines end at {end}, before the record was due to expire, so it may have been renewed"
                    ))
                }
                _ => Ok(Self::NoRecord),
            };
        };
        let (mut active, mut overrides) = (Overrides::default(), Vec::new());
        for (name, changes) in by_override {
            if let Some(InForce { values, set_by }) = in_force(name, &changes, at)? {
                let name = name.unwrap_or_default();
                overrides.push(ActiveOverride {
                    name,
                    user_detail: values,
                    write: set_by,
                });
                active.overrides.push(Override {
                    name: name.into(),
                    user_detail: values.to_owned(),
                    starts_at: None,
                    expires_at: None,
                    reason: None,
                    set_by: String::new(),
                    set_at: at,
                });
            }
        }
        let effective = active.apply(record.values.get(), at.time()).ok();
        let effective = effective.and_then(|it| RawValue::from_string(it.as_json().into()).ok());
        Ok(Self::Record {
            effective: effective.ok_or("The values in a line are not a JSON object")?,
            user_detail: record.values,
            expires_at: record.set_by.and_then(|it| it.line.expires_at),
            overrides,
        })
    }

    fn as_read(&self) -> &str {
        match self {
            Self::Record { effective, .. } => effective.get(),
            Self::NoRecord => "no record",
            Self::Unknown { .. } => "unknown",
        }
    }
}

/// Follows the record, or the named override.
fn in_force<'a>(
    override_name: Option<&str>,
    changes: &[&'a Change],
    at: Timestamp,
) -> Result<Option<InForce<'a>>, String> {
    let (earlier, later) = changes.split_at(changes.partition_point(|it| it.time <= at));
    let mut timeline = Timeline::new(override_name.is_some());
    earlier.iter().for_each(|change| timeline.push(change));
    timeline
        .settle(at, later)
        .map_err(|why| match override_name {
            Some(name) => format!("For the override {name}, {why}"),
            None => format!("For the record, {why}"),
        })
}

/// Returns the times of the writes, and of the starts and expiries that changed what OPA read.
fn changes_between(log: &Log, from: Timestamp, until: Timestamp) -> BTreeSet<Timestamp> {
    let is_inside = |time: &Timestamp| from < *time && *time < until;
    let changes_answer = |&time: &Timestamp| {
        let just_before = time.time() - Duration::from_micros(1);
        Answer::at(log, just_before.into()).as_read() != Answer::at(log, time).as_read()
    };
    // Each date costs a replay of the log, so those that a later write replaced are dropped first.
    let (mut dates, mut next_writes) = (BTreeSet::new(), BTreeMap::new());
    for change in log.changes().rev() {
        let line = &change.line;
        let next_write = next_writes.get(&line.override_name).copied();
        let own = [line.starts_at, line.expires_at].into_iter().flatten();
        dates.extend(own.filter(|&date| next_write.is_none_or(|next| date <= next)));
        if !change.is_uncertain {
            next_writes.insert(&line.override_name, change.time);
        }
    }
    let dates = dates.into_iter().filter(is_inside).filter(changes_answer);
    let listing = Listing::new(log, false);
    listing.times().filter(is_inside).chain(dates).collect()
}
