//! Picks some of the top-level attributes out of two versions of a record, and compares them.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::RawValue;

use super::json;

#[derive(Clone)]
pub enum Selection {
    All,
    Named(Vec<String>),
}

type Versions = [Option<Box<RawValue>>; 2];

impl Selection {
    /// Returns both JSON objects with only the selected attributes, and the names of those that
    /// differ. It returns `None` if an object is malformed.
    pub fn compare(&self, objects: [Option<&str>; 2]) -> Option<(Versions, Vec<String>)> {
        let mut selected: Versions = [None, None];
        let mut values = [BTreeMap::new(), BTreeMap::new()];
        for (index, object) in objects.into_iter().enumerate() {
            let Some(object) = object else { continue };
            let mut members = json::members(json::parse(object).ok()?).ok()?;
            if let Self::Named(names) = self {
                members.retain(|member| names.iter().any(|name| *name == member.name));
            }
            // A record that was written directly to the store may contain line breaks.
            let text = json::object(&members).replace(['\n', '\r', '\t'], " ");
            selected[index] = RawValue::from_string(text).ok();
            values[index].extend(members.into_iter().map(|it| (it.name, it.value.get())));
        }
        let names: BTreeSet<_> = values.iter().flat_map(BTreeMap::keys).collect();
        let changed = names
            .into_iter()
            .filter(|&name| values[0].get(name) != values[1].get(name));
        Some((selected, changed.map(ToString::to_string).collect()))
    }
}
