//! Puts a renewal ahead of the change that it raced with.
//!
//! Compare-and-set on Redis compares only the value. So a change can still apply after a renewal
//! that has a later `changed_at`, as when a PATCH arrives during a sync. The change's line has
//! the expiry that the store replied with, so it already accounts for the renewal.

use super::{
    change::Change,
    timeline::{CLOCK_TOLERANCE, are_equal},
};

/// Takes changes in the order of their times, and returns them in the order that they applied.
pub fn as_applied(changes: impl Iterator<Item = Change>) -> Vec<Change> {
    let mut ordered = Vec::new();
    for mut change in changes {
        let Some(index) = raced_with(&ordered, &change) else {
            ordered.push(change);
            continue;
        };
        change.time = ordered[index].time;
        ordered.insert(index, change);
    }
    ordered
}

/// If `renewal` renewed values that a change had just replaced, returns the index of that change.
fn raced_with(earlier: &[Change], renewal: &Change) -> Option<usize> {
    let values = renewal.values.as_ref()?;
    let renewed = values.before.as_deref();
    if renewal.line.override_name.is_some() || !are_equal(renewed, values.after.as_deref()) {
        return None;
    }
    let recent = (earlier.iter().enumerate().rev())
        .take_while(|(_, it)| renewal.time.time() < it.time.time() + CLOCK_TOLERANCE)
        .filter(|(_, it)| it.line.override_name.is_none());
    for (index, change) in recent {
        let values = change.values.as_ref()?;
        if are_equal(values.after.as_deref(), renewed) {
            return None;
        } else if are_equal(values.before.as_deref(), renewed) {
            return renewed.map(|_| index);
        }
    }
    None
}
