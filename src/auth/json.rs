//! Reads JSON one level at a time, without building a tree. Tokens come from unauthenticated
//! callers, and a tree of crafted JSON can take 100 times the memory of its text.

use std::fmt;

use serde::de::{DeserializeOwned, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Returns `None` if the value is of another type.
pub(super) fn read<T: DeserializeOwned>(value: &RawValue) -> Option<T> {
    serde_json::from_str(value.get()).ok()
}

/// Calls `each` with every member of an object. Returns `None` unless `text` is one JSON object.
pub(super) fn for_members(text: &[u8], each: impl FnMut(String, &RawValue)) -> Option<()> {
    let mut parser = serde_json::Deserializer::from_slice(text);
    parser.deserialize_map(MemberVisitor(each)).ok()?;
    parser.end().ok()
}

/// Calls `each` with every item of an array. Returns `None` unless `value` is an array.
pub(super) fn for_items(value: &RawValue, each: impl FnMut(&RawValue)) -> Option<()> {
    let mut parser = serde_json::Deserializer::from_str(value.get());
    parser.deserialize_seq(ItemVisitor(each)).ok()
}

/// Calls `each` with every item if `value` is an array, and otherwise with `value` itself.
pub(super) fn for_one_or_many(value: &RawValue, mut each: impl FnMut(&RawValue)) {
    if value.get().starts_with('[') {
        for_items(value, each);
    } else {
        each(value);
    }
}

struct MemberVisitor<F>(F);

impl<'de, F: FnMut(String, &RawValue)> Visitor<'de> for MemberVisitor<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        while let Some((name, value)) = members.next_entry::<String, &RawValue>()? {
            self.0(name, value);
        }
        Ok(())
    }
}

struct ItemVisitor<F>(F);

impl<'de, F: FnMut(&RawValue)> Visitor<'de> for ItemVisitor<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            self.0(item);
        }
        Ok(())
    }
}
