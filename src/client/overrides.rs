//! The calls to the sidecar's routes for overrides.

use std::collections::BTreeMap;

use anyhow::{Context, bail};
use http::Method;
use indicatif::ProgressBar;
use serde::Deserialize;

use super::{
    error::ClientError,
    list::{self, ListedUser},
    sidecar::{Confirmation, SidecarClient, WriteCondition, user_path},
};
use crate::record::{Override, Overrides};

#[derive(Deserialize)]
struct Stored {
    #[serde(rename = "override")]
    stored: Override,
}

impl SidecarClient {
    /// Returns one user's current and future overrides.
    pub fn overrides(&self, user: &str) -> anyhow::Result<Overrides> {
        let path = format!("{}/overrides", user_path(user));
        Ok(self.read_json(self.send(Method::GET, &path, None, "")?)?)
    }

    /// Returns the overrides of each user who has any, or `None` if the server has no such route,
    /// as a sidecar of an earlier release does not.
    pub fn all_overrides(&self) -> anyhow::Result<Option<BTreeMap<String, Overrides>>> {
        self.readable_overrides(|_, error| bail!(error))
    }

    /// Like [`Self::all_overrides`], but gives `on_unreadable` the id of each user whose overrides
    /// cannot be read, and the reason.
    pub fn readable_overrides(
        &self,
        mut on_unreadable: impl FnMut(String, String) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<BTreeMap<String, Overrides>>> {
        let Some(response) = self.get_if_served("users/overrides")? else {
            return Ok(None);
        };
        let mut all = BTreeMap::<String, Overrides>::new();
        let body = self.body_reader(response);
        list::read(body, "overrides", ProgressBar::hidden(), &mut |entry| {
            let ListedUser { user_id, error, .. } = serde_json::from_str(entry.get())?;
            if let Some(error) = error {
                let error = format!("the overrides of {user_id} cannot be used, because {error}");
                return on_unreadable(user_id, error);
            }
            let overrides = &mut all.entry(user_id).or_default().overrides;
            overrides.push(serde_json::from_str(entry.get())?);
            Ok(())
        })?;
        Ok(Some(all))
    }

    /// Returns the override as it was stored.
    pub fn set_override(&self, user: &str, name: &str, body: &str) -> anyhow::Result<Override> {
        let response = self.send(Method::PUT, &override_path(user, name)?, None, body)?;
        Ok(self.read_json::<Stored>(response)?.stored)
    }

    /// Fails if [`Self::set_override`] would fail now, and changes nothing.
    pub fn check_override(&self, user: &str, name: &str, body: &str) -> anyhow::Result<()> {
        let path = format!("{}?dry_run=true", override_path(user, name)?);
        self.read_json::<Confirmation>(self.send(Method::PUT, &path, None, body)?)?;
        Ok(())
    }

    pub fn remove_override(&self, user: &str, name: &str) -> anyhow::Result<Confirmation> {
        let path = override_path(user, name)?;
        Ok(self.read_json(self.send(Method::DELETE, &path, None, "")?)?)
    }

    /// Deletes the record and then each override, so that no suspension is lifted while the record
    /// exists. Returns whether there was a record, and how many overrides there were.
    pub fn erase(&self, user: &str, condition: &WriteCondition) -> anyhow::Result<(bool, usize)> {
        const UNFINISHED: &str = "the user has no record now, but may still have overrides";
        let had_record = existed(self.delete(user, condition))?;
        let mut removed = 0;
        for Override { name, .. } in self.overrides(user).context(UNFINISHED)?.overrides {
            removed += usize::from(existed(self.remove_override(user, &name)).context(UNFINISHED)?);
        }
        Ok((had_record, removed))
    }
}

fn existed(deletion: anyhow::Result<Confirmation>) -> anyhow::Result<bool> {
    match deletion.as_ref().map_err(anyhow::Error::downcast_ref) {
        Err(Some(ClientError::NoRecord(_) | ClientError::NoOverride(_))) => Ok(false),
        _ => deletion.map(|_| true),
    }
}

fn override_path(user: &str, name: &str) -> anyhow::Result<String> {
    Override::check_name(name).with_context(|| format!("{name:.100}"))?;
    Ok(format!("{}/overrides/{name}", user_path(user)))
}
