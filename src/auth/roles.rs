//! What a caller's groups allow on the admin routes of one partition.

use std::sync::Arc;

use super::error::Error;
use crate::{config, record::UserId};

/// What a route requires.
#[derive(Clone, Copy)]
pub enum AdminRight {
    /// Admins, auditors and members of an override group have it.
    ReadOne,
    /// Admins and auditors have it.
    List,
    /// Admins have it, and members of an override group have it for some attributes.
    Override,
    /// Only admins have it.
    Write,
}

#[derive(Clone)]
pub struct Roles {
    pub is_admin: bool,
    pub is_auditor: bool,
    /// The attributes of all of the caller's override groups, or `None` if they are in none.
    pub override_attributes: Option<Arc<[String]>>,
}

/// A caller who may use an admin route.
pub struct Actor {
    pub user: UserId,
    pub roles: Roles,
}

impl Roles {
    pub(super) fn new(config: &config::Entitlements, is_in: impl Fn(&String) -> bool) -> Self {
        let groups = config
            .override_groups
            .iter()
            .filter(|(name, _)| is_in(name));
        let attributes: Vec<_> = groups.flat_map(|(_, names)| names).cloned().collect();
        Self {
            is_admin: config.admin_groups.iter().any(&is_in),
            is_auditor: config.auditor_groups.iter().any(&is_in),
            override_attributes: (!attributes.is_empty()).then(|| attributes.into()),
        }
    }

    pub(super) fn check(&self, right: AdminRight) -> Result<(), Error> {
        let may_override = self.override_attributes.is_some();
        let is_allowed = match right {
            AdminRight::ReadOne => self.is_auditor || may_override,
            AdminRight::List => self.is_auditor,
            AdminRight::Override => may_override,
            AdminRight::Write => false,
        };
        match is_allowed || self.is_admin {
            true => Ok(()),
            false if self.is_auditor || may_override => Err(Error::RoleTooNarrow),
            false => Err(Error::NotAdmin),
        }
    }

    pub fn may_override(&self, attribute: &str) -> bool {
        let mut allowed = self.override_attributes.iter().flat_map(|names| &**names);
        self.is_admin || allowed.any(|name| name == attribute)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let names = self.override_attributes.iter().flat_map(|names| &**names);
        names.map(|name| size_of::<String>() + name.len()).sum()
    }
}
