//! Compares a file's rows with the stored records, as the list streams past.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    mem,
    time::{Duration, SystemTime},
};

use anyhow::ensure;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::merge::{Members, is_same, member, replacement};
use crate::{
    client::{
        input::{FileContents, ImportEntry},
        list::ListedUser,
        output::progress_spinner,
        sidecar::SidecarClient,
    },
    record::{Expiry, Timestamp},
};

const SOURCE_ATTRIBUTE: &str = "managed_by";
const MAX_KEPT_ATTRIBUTES: usize = 20;
/// Two expiries that are this close are the same one, rounded.
const ROUNDING: Duration = Duration::from_secs(5);

pub struct Plan {
    source: Box<RawValue>,
    /// The value of `--ttl`.
    expiry: Expiry,
    pub(super) counts: Counts,
    /// The records that have no source yet, and how many of them count as changed.
    pub(super) adopted: usize,
    pub(super) adopted_and_changed: usize,
    /// The number of rows whose record has another source.
    foreign: usize,
    /// The number of rows that `--where` left out.
    pub(super) filtered: usize,
    /// Sorted by action, and then by user id.
    pub(super) changes: Vec<Change>,
    pub(super) left_alone: Vec<LeftAlone>,
    pub(super) removed_with_overrides: Vec<Overridden>,
    /// Some of the attributes that the synced records have, and that the file has no column for.
    pub(super) kept_attributes: BTreeSet<String>,
    /// One for each row, because an unchanged record needs its new expiry too.
    pub patches: Vec<ImportEntry>,
    pub deletes: Vec<ImportEntry>,
}

#[derive(Default)]
pub(super) struct Counts {
    pub new: usize,
    pub changed: usize,
    pub removed: usize,
    pub unchanged: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Action {
    New,
    Changed,
    /// Only the record's source changes. It counts as unchanged.
    Adopted,
    Removed,
}

/// `old` and `new` hold the attributes that differ, or are `null` where there is no record.
#[derive(Serialize)]
pub(super) struct Change {
    pub action: Action,
    pub user_id: String,
    pub old: Option<Box<RawValue>>,
    pub new: Option<Box<RawValue>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(super) struct LeftAlone {
    pub user_id: String,
    pub reason: String,
}

#[derive(Serialize)]
pub(super) struct Overridden {
    pub user_id: String,
    pub overrides: Vec<String>,
}

/// An entry of the file, which becomes an item of a batch's `patch`.
#[derive(Deserialize, Serialize)]
struct Row<'a> {
    user_id: String,
    #[serde(borrow)]
    user_detail: &'a RawValue,
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Timestamp>,
}

impl Plan {
    /// Takes the file's entries, which must have their expiries. Nothing is written.
    pub fn make(
        client: &SidecarClient,
        source: &str,
        expiry: Expiry,
        file: &mut FileContents,
    ) -> anyhow::Result<Self> {
        let mut plan = Self {
            source: to_raw_value(source)?,
            expiry,
            counts: Counts::default(),
            adopted: 0,
            adopted_and_changed: 0,
            foreign: 0,
            filtered: file.filtered,
            // Growing these two would copy them, at the peak of the command's memory.
            changes: Vec::with_capacity(file.entries.len()),
            left_alone: Vec::new(),
            removed_with_overrides: Vec::new(),
            kept_attributes: BTreeSet::new(),
            patches: Vec::with_capacity(file.entries.len()),
            deletes: Vec::new(),
        };
        let mut rows = plan.take_rows(file)?;
        let row_count = rows.len();
        client.list(progress_spinner("Comparing"), |listed| {
            let stored: ListedUser = serde_json::from_str(listed.get())?;
            let row = rows.remove(&stored.user_id);
            plan.add_stored(stored, row, file)
        })?;
        ensure!(
            plan.foreign < row_count || !plan.deletes.is_empty() || !file.errors.is_empty(),
            "every user in the file belongs to another source; check --source against their managed_by"
        );
        for (user, row) in rows {
            plan.add_row(user, row, None, None, &file.attribute_names)?;
        }
        plan.patches.sort_unstable_by_key(|entry| entry.line);
        plan.changes
            .sort_unstable_by(|a, b| (a.action, &a.user_id).cmp(&(b.action, &b.user_id)));
        plan.left_alone.sort_unstable();
        Ok(plan)
    }

    /// Looks up the overrides of the removed users. A person whose id has changed escapes theirs.
    pub fn find_overrides(&mut self, client: &SidecarClient) -> anyhow::Result<()> {
        if self.deletes.is_empty() {
            return Ok(());
        }
        let mut all = client
            .readable_overrides(|_, _| Ok(()))?
            .unwrap_or_default();
        let removed = self
            .changes
            .iter()
            .filter(|it| it.action == Action::Removed);
        for (user_id, own) in removed.filter_map(|it| all.remove_entry(&it.user_id)) {
            let overrides = own.overrides.into_iter().map(|it| it.name).collect();
            self.removed_with_overrides
                .push(Overridden { user_id, overrides });
        }
        Ok(())
    }

    /// Returns the rows by the id that the list has. A row that has expired counts as missing.
    fn take_rows(&self, file: &mut FileContents) -> anyhow::Result<HashMap<String, ImportEntry>> {
        let (total, now) = (file.entries.len(), SystemTime::now());
        let mut rows = HashMap::with_capacity(total);
        for entry in mem::take(&mut file.entries) {
            let row: Row = serde_json::from_str(&entry.json)?;
            let detail: Members = serde_json::from_str(row.user_detail.get())?;
            if detail
                .get(SOURCE_ATTRIBUTE)
                .is_some_and(|it| !is_same(&self.source, it))
            {
                let text = "managed_by is not the --source; the sync sets that attribute, so leave it out with --map";
                file.errors.add(entry.line, text);
            } else if row.expires_at.is_none_or(|end| end.time() > now) {
                rows.insert(row.user_id.to_ascii_lowercase(), entry);
            }
        }
        ensure!(
            !rows.is_empty() || !file.errors.is_empty(),
            "the file has no rows to sync (--where left out {}, and {total} have expired)",
            file.filtered
        );
        Ok(rows)
    }

    fn add_stored(
        &mut self,
        stored: ListedUser,
        row: Option<ImportEntry>,
        file: &FileContents,
    ) -> anyhow::Result<()> {
        let user_id = stored.user_id;
        let Some(Ok(old)) = stored
            .user_detail
            .map(|it| serde_json::from_str::<Members>(it.get()))
        else {
            let reason = format!(
                "the record is unreadable: {}",
                stored.error.unwrap_or_default()
            );
            self.left_alone.push(LeftAlone { user_id, reason });
            return Ok(());
        };
        let owner = member(&old, SOURCE_ATTRIBUTE);
        let is_ours = is_same(owner, &self.source);
        let has_no_source = owner.get() == "null";
        match row {
            Some(row) if is_ours || has_no_source => {
                let end = stored.expires_at.zip(stored.ttl);
                self.add_row(user_id, row, Some(old), end, &file.attribute_names)?
            }
            Some(_) => {
                ensure!(
                    !owner.get().eq_ignore_ascii_case(self.source.get()),
                    "{user_id} belongs to another source, {owner}, which differs from --source only in letter case"
                );
                self.foreign += 1;
                let reason = format!("the record is managed by {:.100}", owner.get());
                self.left_alone.push(LeftAlone { user_id, reason });
            }
            None if is_ours => {
                let json = serde_json::to_string(&user_id)?;
                self.deletes.push(ImportEntry { line: 0, json });
                self.counts.removed += 1;
                let old = stored.user_detail.map(ToOwned::to_owned);
                self.changes.push(Change {
                    action: Action::Removed,
                    user_id,
                    old,
                    new: None,
                });
            }
            None if has_no_source && file.filtered_users.contains(&user_id) => {
                let reason =
                    "--where leaves the row out, but the record has no source, so it stays".into();
                self.left_alone.push(LeftAlone { user_id, reason });
            }
            None => {}
        }
        Ok(())
    }

    /// Returns the stored expiry and the row's own, if that is earlier than both it and `--ttl`.
    fn shortened(&self, row: &Row, (stored, ttl): (Timestamp, u64)) -> Option<[Timestamp; 2]> {
        let (own, is_earlier) = match row.expires_at {
            Some(own) => (own.time(), own.time() + ROUNDING < stored.time()),
            // Lengths are compared, because the sidecar's clock may differ from this one.
            None => {
                let left = Duration::from_secs(row.ttl?.into());
                (
                    SystemTime::now() + left,
                    left + ROUNDING < Duration::from_secs(ttl),
                )
            }
        };
        (is_earlier && own + ROUNDING < self.expiry.time()).then(|| [stored, own.into()])
    }

    /// `stored_end` has the record's `expires_at` and `ttl`.
    fn add_row(
        &mut self,
        user_id: String,
        entry: ImportEntry,
        old: Option<Members>,
        stored_end: Option<(Timestamp, u64)>,
        names: &HashSet<String>,
    ) -> anyhow::Result<()> {
        let row: Row = serde_json::from_str(&entry.json)?;
        let shortened = stored_end.and_then(|end| self.shortened(&row, end));
        let mut new: Members = serde_json::from_str(row.user_detail.get())?;
        new.insert(SOURCE_ATTRIBUTE.into(), &self.source);
        // The sidecar stores the code in capitals, so `no` would look like a change every night.
        let country = serde_json::from_str::<String>(member(&new, "country_code").get()).ok();
        let country = country
            .map(|code| to_raw_value(&code.trim().to_ascii_uppercase()))
            .transpose()?;
        new.extend(country.as_deref().map(|code| ("country_code".into(), code)));

        let is_new = old.is_none();
        let mut old = old.unwrap_or_default();
        old.retain(|name, _| {
            let is_synced = names.contains(name) || name == SOURCE_ATTRIBUTE;
            if !is_synced && self.kept_attributes.len() < MAX_KEPT_ATTRIBUTES {
                self.kept_attributes.insert(name.clone());
            }
            is_synced
        });
        // Unchanged values are sent too, in case the record expires before its patch arrives.
        let patch = replacement(&to_raw_value(&old)?, &to_raw_value(&new)?)?;
        let mut json = serde_json::to_string(&Row {
            user_detail: &patch,
            ..row
        })?;
        json.shrink_to_fit();
        self.patches.push(ImportEntry {
            line: entry.line,
            json,
        });

        let ends = shortened.map(|ends| ends.map(|end| to_raw_value(&end)));
        let (mut before, mut after) = (Members::new(), Members::new());
        if let Some([Ok(old), Ok(new)]) = &ends {
            before.insert("expires_at".into(), old);
            after.insert("expires_at".into(), new);
        }
        for name in old.keys().chain(new.keys()) {
            let (old, new) = (member(&old, name), member(&new, name));
            if !is_same(old, new) {
                before.insert(name.clone(), old);
                after.insert(name.clone(), new);
            }
        }
        let (count, action) = match after.keys().any(|name| name != SOURCE_ATTRIBUTE) {
            _ if is_new => (&mut self.counts.new, Action::New),
            true => (&mut self.counts.changed, Action::Changed),
            false => (&mut self.counts.unchanged, Action::Adopted),
        };
        *count += 1;
        if !is_new && after.contains_key(SOURCE_ATTRIBUTE) {
            self.adopted += 1;
            self.adopted_and_changed += usize::from(action == Action::Changed);
        }
        if !after.is_empty() {
            let old = (!is_new).then(|| to_raw_value(&before)).transpose()?;
            let new = Some(to_raw_value(&after)?);
            self.changes.push(Change {
                action,
                user_id,
                old,
                new,
            });
        }
        Ok(())
    }
}
