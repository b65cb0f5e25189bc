//! Fetches a partition's overrides, for the commands that go through all of its users.

use std::collections::BTreeMap;

use super::console::print_note;
use crate::{client::SidecarClient, record::Overrides};

/// A server without the route only gets a warning, so that older sidecars can still be backed up.
pub fn fetch(client: &SidecarClient) -> anyhow::Result<BTreeMap<String, Overrides>> {
    Ok(client.all_overrides()?.unwrap_or_else(|| {
        print_note(
            "Warning: overrides are left out, because the server has no route for them. The sidecar \
            is of an earlier release, or a gateway does not pass on /api/policy/v1/users/overrides.",
        );
        BTreeMap::new()
    }))
}
