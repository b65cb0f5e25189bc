//! Fetches a partition's overrides, for the commands that go through all of its users.

use std::collections::BTreeMap;

use super::console::print_note;
use crate::{client::SidecarClient, record::Overrides};

type ByUser<T> = BTreeMap<String, T>;

pub fn fetch(client: &SidecarClient) -> anyhow::Result<ByUser<Overrides>> {
    Ok(or_warn(client.all_overrides()?))
}

/// Also returns an error for each user whose overrides cannot be read, instead of failing.
pub fn fetch_readable(
    client: &SidecarClient,
) -> anyhow::Result<(ByUser<Overrides>, ByUser<String>)> {
    let mut unreadable = BTreeMap::new();
    let all = client.readable_overrides(|user, error| {
        unreadable.insert(user, error);
        Ok(())
    })?;
    Ok((or_warn(all), unreadable))
}

/// A server without the route only gets a warning, so that older sidecars can still be backed up.
fn or_warn(all: Option<ByUser<Overrides>>) -> ByUser<Overrides> {
    all.unwrap_or_else(|| {
        print_note(
            "Warning: overrides are left out, because the server has no route for them. The sidecar \
            is of an earlier release, or a gateway does not pass on /api/policy/v1/users/overrides.",
        );
        BTreeMap::new()
    })
}
