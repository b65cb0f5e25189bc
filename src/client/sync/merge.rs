//! Compares JSON values, and builds merge patches. It works on text, so that numbers keep every
//! digit. Recursion is bounded by the nesting of the stored value.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

pub(super) type Members<'a> = BTreeMap<String, &'a RawValue>;

/// Returns `null` for a missing member, because a merge patch cannot store a `null`.
pub(super) fn member<'a>(object: &Members<'a>, name: &str) -> &'a RawValue {
    object.get(name).copied().unwrap_or(RawValue::NULL)
}

/// Ignores white space, escapes and the order of keys.
pub(super) fn is_same(old: &RawValue, new: &RawValue) -> bool {
    if old.get() == new.get() {
        true
    } else if let Some((old, new)) = both::<Members>(old, new) {
        let mut names = old
            .keys()
            .chain(new.keys().filter(|name| !old.contains_key(*name)));
        names.all(|name| is_same(member(&old, name), member(&new, name)))
    } else if let Some((old, new)) = both::<Vec<&RawValue>>(old, new) {
        old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_same(old, new))
    } else {
        both::<String>(old, new).is_some_and(|(old, new)| old == new)
    }
}

/// Returns the patch that turns `old` into `new`. Objects merge, so a key that is gone needs a `null`.
pub(super) fn replacement(old: &RawValue, new: &RawValue) -> serde_json::Result<Box<RawValue>> {
    let Some((old, new)) = both::<Members>(old, new) else {
        return Ok(new.to_owned());
    };
    let mut patch = BTreeMap::new();
    for name in old
        .keys()
        .chain(new.keys().filter(|name| !old.contains_key(*name)))
    {
        patch.insert(name, replacement(member(&old, name), member(&new, name))?);
    }
    to_raw_value(&patch)
}

fn both<'a, T: Deserialize<'a>>(old: &'a RawValue, new: &'a RawValue) -> Option<(T, T)> {
    let parse = |value: &'a RawValue| serde_json::from_str(value.get()).ok();
    Some((parse(old)?, parse(new)?))
}
