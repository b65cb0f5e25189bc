//! The list of a user's changes.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;

use super::{
    change::{Action, Change, Values},
    log::Log,
    timeline::{CLOCK_TOLERANCE, Timeline},
};
use crate::{
    client::output::{align, json_line},
    record::Timestamp,
};

#[derive(Serialize)]
pub struct Listing<'a> {
    user_id: &'a str,
    partition: Option<&'a str>,
    changes: Vec<Entry<'a>>,
    /// The number of writes that are left out, because they changed no audited attribute.
    unchanged: usize,
}

#[derive(Serialize)]
struct Entry<'a> {
    #[serde(flatten)]
    change: &'a Change,
    follows_gap: bool,
    /// The write of the override that this one replaced, if the lines tell.
    #[serde(skip)]
    replaced: Option<&'a Change>,
}

impl<'a> Listing<'a> {
    pub fn new(log: &'a Log, shows_all: bool) -> Self {
        let (mut timelines, mut changes, mut unchanged) = (BTreeMap::new(), Vec::new(), 0);
        for change in log.changes() {
            let name = &change.line.override_name;
            let timeline = (timelines.entry(name)).or_insert_with(|| Timeline::new(name.is_some()));
            let follows_gap = timeline.has_gap_before(change);
            if shows_all || follows_gap || !timeline.last.is_some_and(|it| repeats(it, change)) {
                changes.push(Entry {
                    change,
                    follows_gap,
                    replaced: timeline
                        .last
                        .filter(|it| !follows_gap && replaces_override(it, change)),
                });
            } else {
                unchanged += 1;
            }
            timeline.push(change);
        }
        Self {
            user_id: log.user.as_str(),
            partition: log.partition.as_deref(),
            changes,
            unchanged,
        }
    }

    pub(super) fn times(&self) -> impl Iterator<Item = Timestamp> {
        self.changes.iter().map(|it| it.change.time)
    }

    pub fn text(&self) -> String {
        if self.changes.is_empty() {
            return "The lines show no change to this user.".into();
        }
        let mut rows = vec![["TIME", "BY", "WHAT", "CHANGE"].map(String::from)];
        for entry in &self.changes {
            let Change { time, line, .. } = entry.change;
            let what = (line.override_name.as_ref())
                .map_or("record".into(), |it| format!("override {it}"));
            let mut cells = [
                time.to_string(),
                line.actor.clone().unwrap_or_default(),
                what,
            ];
            for detail in entry.details() {
                let [time, actor, what] = std::mem::take(&mut cells);
                rows.push([time, actor, what, detail].map(|it| json_line(&it)));
            }
        }
        match self.unchanged {
            0 => align(&rows),
            count => format!(
                "{}{count} more write(s) changed no audited attribute. --all shows them.",
                align(&rows)
            ),
        }
    }
}

/// Whether `next` only renewed the record, or deleted one that was already gone.
fn repeats(last: &Change, next: &Change) -> bool {
    let is_same = |it: &Values| it.changed.is_empty() && it.before.is_some() == it.after.is_some();
    let ends = last.line.expires_at.zip(next.line.expires_at);
    next.line.action != Action::OverrideWrite
        && last.values.is_some()
        && next.values.as_ref().is_some_and(is_same)
        && ends.is_none_or(|(old, new)| old.time() <= new.time() + CLOCK_TOLERANCE)
}

fn replaces_override(last: &Change, next: &Change) -> bool {
    let is_set = |it: &Change| it.line.action == Action::OverrideWrite && !it.is_uncertain;
    is_set(last) && is_set(next) && last.line.expires_at.is_none_or(|end| next.time < end)
}

impl Entry<'_> {
    /// Returns at least one line.
    fn details(&self) -> Vec<String> {
        let Change { line, values, .. } = self.change;
        let verb = match line.action {
            _ if self.change.is_removal() => "removed",
            _ if values.as_ref().is_some_and(|it| it.before.is_none()) => "created",
            Action::Patch => "patched",
            _ => "written",
        };
        let mut details = vec![match self.change.is_uncertain {
            true => format!("failed, but may have been {verb}"),
            false => verb.into(),
        }];
        let old = self.replaced.map_or(line, |it| &it.line);
        for (word, none, old, new) in [
            ("from", "(at once)", old.starts_at, line.starts_at),
            ("until", "(no end)", old.expires_at, line.expires_at),
        ] {
            if old == new {
                details.extend(new.map(|it| format!("{word} {it}")));
            } else {
                let [old, new] = [old, new].map(|it| it.map_or(none.into(), |it| it.to_string()));
                details.push(format!("{word}: {old} → {new}"));
            }
        }
        if let Some(values) = values {
            let [before, after] = [&values.before, &values.after].map(|it| members(it.as_deref()));
            details.extend(values.changed.iter().map(|name| {
                let [old, new] =
                    [&before, &after].map(|it| it.get(name).map_or("(none)", |it| it.get()));
                format!("{name}: {old} → {new}")
            }));
        } else if let Some(names) = &line.attributes {
            details.push(format!("{} (no values)", names.join(", ")));
        }
        details.extend(line.reason.as_ref().map(|it| format!("Reason: {it}")));
        if self.follows_gap {
            details.push("An earlier change is missing from the lines.".into());
        }
        details
    }
}

fn members(object: Option<&RawValue>) -> BTreeMap<String, &RawValue> {
    let members = object.and_then(|it| serde_json::from_str(it.get()).ok());
    members.unwrap_or_default()
}
