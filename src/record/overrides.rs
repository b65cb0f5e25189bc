//! Overrides: named, dated exceptions to a user's record, and what the record says with them applied.

use std::{
    collections::{HashMap, HashSet},
    time::SystemTime,
};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    attributes::Attributes, json, problem::Problem, stored::Unreadable, timestamp::Timestamp,
};

const MAX_OVERRIDES: usize = 32;
pub const MAX_OVERRIDES_BYTES: usize = 64 * 1024;

/// One override, as it is stored and as the API shows it.
#[derive(Clone, Deserialize, Serialize)]
pub struct Override {
    pub name: String,
    /// The top-level attributes to put in place. `null` removes one.
    pub user_detail: Box<RawValue>,
    /// With `None` it applies at once, also on a pod whose clock is behind.
    pub starts_at: Option<Timestamp>,
    /// With `None` it lasts until it is removed.
    pub expires_at: Option<Timestamp>,
    pub reason: Option<String>,
    pub set_by: String,
    pub set_at: Timestamp,
}

impl Override {
    pub fn attribute_names(&self) -> Vec<String> {
        json::names(self.user_detail.get())
    }

    pub fn has_ended(&self, now: SystemTime) -> bool {
        self.expires_at.is_some_and(|end| end.time() <= now)
    }

    pub fn is_active(&self, now: SystemTime) -> bool {
        !self.has_ended(now) && self.starts_at.is_none_or(|start| start.time() <= now)
    }

    fn starts_before_end_of(&self, other: &Self) -> bool {
        let times = self.starts_at.zip(other.expires_at);
        times.is_none_or(|(start, end)| start < end)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OverrideError {
    #[error(
        "the override {other} also sets {attribute:?} at an overlapping time; change the dates, or remove that override first"
    )]
    Overlap { other: String, attribute: String },
    #[error(transparent)]
    Invalid(#[from] Problem),
}

/// All of one user's overrides, sorted by name.
#[derive(Default, Deserialize, Serialize)]
pub struct Overrides {
    pub overrides: Vec<Override>,
}

impl Overrides {
    /// Reads the stored form, and leaves out the overrides that have ended.
    pub fn from_stored(stored: &Attributes, now: SystemTime) -> Result<Self, Unreadable> {
        let mut all: Self =
            serde_json::from_str(stored.as_json()).map_err(|_| Unreadable::Malformed)?;
        for it in &all.overrides {
            json::members(&it.user_detail).map_err(|_| Unreadable::Malformed)?;
        }
        all.overrides.retain(|it| !it.has_ended(now));
        Ok(all)
    }

    pub fn to_stored(&self) -> Attributes {
        let json = serde_json::to_string(self).expect("an override is valid JSON");
        Attributes(json.into())
    }

    pub fn remove(&mut self, name: &str) -> Option<Override> {
        let index = self.overrides.iter().position(|it| it.name == name)?;
        Some(self.overrides.remove(index))
    }

    /// Adds an override whose name is not in use. After an error, `self` must not be stored.
    pub fn insert(&mut self, new: Override) -> Result<(), OverrideError> {
        let names: HashSet<_> = new.attribute_names().into_iter().collect();
        for other in &self.overrides {
            if new.starts_before_end_of(other)
                && other.starts_before_end_of(&new)
                && let Some(attribute) =
                    (other.attribute_names().into_iter()).find(|it| names.contains(it))
            {
                let other = other.name.clone();
                return Err(OverrideError::Overlap { other, attribute });
            }
        }
        let index = self.overrides.partition_point(|it| it.name < new.name);
        self.overrides.insert(index, new);
        if self.overrides.len() > MAX_OVERRIDES
            || self.to_stored().as_json().len() > MAX_OVERRIDES_BYTES
        {
            let msg = format_args!(
                "a user has at most {MAX_OVERRIDES} overrides, of {MAX_OVERRIDES_BYTES} bytes in all"
            );
            return Err(Problem::new("too_long", msg).into());
        }
        Ok(())
    }

    /// Returns the time at which the last override ends, or `None` if one has no end.
    pub fn last_end(&self) -> Option<SystemTime> {
        let ends = self.overrides.iter().map(|it| it.expires_at);
        Some(ends.collect::<Option<Vec<_>>>()?.into_iter().max()?.time())
    }

    /// Returns the first time after `now` at which an override starts or ends.
    pub fn next_change(&self, now: SystemTime) -> Option<SystemTime> {
        let times = self
            .overrides
            .iter()
            .flat_map(|it| [it.starts_at, it.expires_at]);
        times
            .flatten()
            .map(Timestamp::time)
            .filter(|&time| time > now)
            .min()
    }

    /// Returns the JSON object `record` with the attributes of each active override put in place.
    /// It works on text, so that numbers keep every digit.
    pub fn apply(&self, record: &str, now: SystemTime) -> Result<Attributes, Problem> {
        let mut members = json::members(json::parse(record)?)?;
        for active in self.overrides.iter().filter(|it| it.is_active(now)) {
            let changes = json::members(&active.user_detail)?;
            let mut values: HashMap<_, _> = changes
                .iter()
                .map(|it| (it.name.clone(), it.value))
                .collect();
            members.retain_mut(|member| match values.remove(&member.name) {
                Some(value) => {
                    member.value = value;
                    value.get() != "null"
                }
                None => true,
            });
            let is_added =
                |it: &json::JsonMember| values.contains_key(&it.name) && it.value.get() != "null";
            members.extend(changes.into_iter().filter(is_added));
        }
        Ok(Attributes(json::object(&members).into()))
    }
}
