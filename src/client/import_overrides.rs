//! Checks and writes the overrides in an import. The API takes them one at a time.

use std::{collections::HashMap, time::SystemTime};

use anyhow::{anyhow, ensure};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{json, value::RawValue};

use super::{
    expiry,
    import::{is_outage, with_retries},
    input::{LineMessages, OverrideEntry},
    output::{describe_override, progress_bar},
    sidecar::SidecarClient,
};
use crate::{
    record::{Expiry, Override, Overrides, Timestamp, UserId},
    time_text::Time,
};

const MAX_CHANGES_SHOWN: usize = 20;

/// A misspelt key is refused, because the override would otherwise have no start or no end.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OverrideFields<'a> {
    name: String,
    user_detail: Box<RawValue>,
    starts_at: Option<String>,
    #[serde(borrow)]
    expires_at: Option<&'a RawValue>,
    ttl: Option<&'a RawValue>,
    reason: Option<String>,
    /// The sidecar sets these two: to the importer, and to the time of the import.
    #[serde(rename = "set_by")]
    _set_by: Option<IgnoredAny>,
    set_at: Option<Timestamp>,
}

pub struct OverrideImport<'a> {
    pending: Vec<(&'a OverrideEntry, Override)>,
    /// The number of overrides that have ended, which are skipped.
    pub ended: usize,
}

impl<'a> OverrideImport<'a> {
    /// Also compares each user's overrides with each other, which the sidecar's dry run cannot do.
    pub fn parse(entries: &'a [OverrideEntry], errors: &mut LineMessages) -> Self {
        let (mut pending, mut ended) = (Vec::new(), 0);
        let mut by_user = HashMap::<UserId, Overrides>::new();
        let now = SystemTime::now();
        let mut add = |entry: &'a OverrideEntry| {
            let new = parse_override(&entry.json, now)?;
            if new.has_ended(now) {
                ended += 1;
                return Ok(());
            }
            let others = by_user.entry(UserId::new(&entry.user)?).or_default();
            ensure!(
                others.overrides.iter().all(|other| other.name != new.name),
                "an earlier line has the override {} for this user too; keep one of the two",
                new.name
            );
            others
                .insert(new.clone())
                .inspect_err(|_| drop(others.remove(&new.name)))?;
            pending.push((entry, new));
            Ok(())
        };
        for entry in entries {
            if let Err(error) = add(entry) {
                errors.add(entry.line, format!("override: {error:#}"));
            }
        }
        Self { pending, ended }
    }

    /// Refuses each override that may undo a later change, such as a suspension that was extended
    /// after the backup. Returns notes that name the ones that the import adds or changes.
    pub fn compare_with_stored(
        &self,
        client: &SidecarClient,
        errors: &mut LineMessages,
    ) -> anyhow::Result<Vec<String>> {
        let mut changes = Vec::new();
        for (entry, new) in &self.pending {
            let (user, text) = (entry.user.to_ascii_lowercase(), describe_override(new));
            let old = with_retries(|| client.overrides(&user))?.remove(&new.name);
            match old.map(|old| (describe_override(&old), old.set_at)) {
                None => changes.push(format!("  {user} gains {text}")),
                Some((old, _)) if old == text => {}
                Some((old, set_at)) if set_at > new.set_at => errors.add(
                    entry.line,
                    format!(
                        "override: {user} has {old}, which was set or imported later; delete the line to keep that, or remove its set_at to replace it"
                    ),
                ),
                Some((old, _)) => changes.push(format!("  {user} has {old}, and gets {text}")),
            }
        }
        let mut notes = Vec::new();
        if changes.is_empty() {
            return Ok(notes);
        }
        let hidden = changes.len().saturating_sub(MAX_CHANGES_SHOWN);
        notes.push("The file adds or changes these overrides. One that was removed after the export comes back:".into());
        notes.extend(changes.into_iter().take(MAX_CHANGES_SHOWN));
        notes.extend((hidden > 0).then(|| format!("  and {hidden} more")));
        Ok(notes)
    }

    /// Returns the number of overrides that are not skipped.
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// Adds an error to `errors` for each override that the sidecar would refuse.
    pub fn validate(
        &self,
        client: &SidecarClient,
        errors: &mut LineMessages,
    ) -> anyhow::Result<()> {
        let progress = progress_bar("Checking overrides", self.pending.len());
        for (entry, new) in progress.wrap_iter(self.pending.iter()) {
            match with_retries(|| client.check_override(&entry.user, &new.name, &body(new))) {
                Err(error) if is_outage(&error) => return Err(error),
                Err(error) => errors.add(entry.line, format!("override: {error:#}")),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// Returns the number written, which excludes any that ended since they were checked.
    pub fn write(&self, client: &SidecarClient) -> anyhow::Result<usize> {
        let progress = progress_bar("Writing overrides", self.pending.len());
        let mut written = 0;
        for (entry, new) in progress.wrap_iter(self.pending.iter()) {
            match with_retries(|| client.set_override(&entry.user, &new.name, &body(new))) {
                Ok(_) => written += 1,
                Err(_) if new.has_ended(SystemTime::now()) => {}
                Err(error) => anyhow::bail!(
                    "{error:#}\nThe import stopped at the override on line {}, before any record was written. It is safe to run it again.",
                    entry.line
                ),
            }
        }
        Ok(written)
    }
}

fn parse_override(json: &str, now: SystemTime) -> anyhow::Result<Override> {
    let fields: OverrideFields = serde_json::from_str(json).map_err(|error| {
        // The position would be one within the override, not within the file.
        anyhow!(
            "{}",
            error
                .to_string()
                .split(" at line ")
                .next()
                .unwrap_or_default()
        )
    })?;
    Override::check_name(&fields.name)?;
    let start = fields
        .starts_at
        .map(|text| text.parse::<Time>())
        .transpose();
    let starts_at = start
        .map_err(|error| anyhow!("starts_at: {error}"))?
        .map(|time| time.start(now));
    let end = expiry::from_keys(fields.ttl, fields.expires_at)?.map(|end| match end {
        Expiry::After(ttl) => starts_at.map_or(now, Timestamp::time) + ttl.duration(),
        end => end.time(),
    });
    Ok(Override {
        name: fields.name,
        user_detail: fields.user_detail,
        starts_at,
        expires_at: end.map(Timestamp::from),
        reason: fields.reason,
        set_by: String::new(),
        // A line with no time was written by hand, and is newer than any stored override.
        set_at: fields.set_at.unwrap_or((now + Expiry::LONGEST).into()),
    })
}

/// The attributes stay text, so that numbers keep every digit.
fn body(new: &Override) -> String {
    format!(
        r#"{{"user_detail":{},"starts_at":{},"expires_at":{},"reason":{}}}"#,
        new.user_detail,
        json!(new.starts_at),
        json!(new.expires_at),
        json!(new.reason)
    )
}
