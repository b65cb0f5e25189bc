//! The handlers that set, remove and show one user's overrides.

use std::time::SystemTime;

use http::StatusCode;
use serde::Serialize;

use super::{
    admin_request::AdminRequest,
    error::ApiError,
    paths::{self, ONE_OVERRIDE_PATH},
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    auth,
    ops::AuditGuard,
    record::{BadOverrideName, Override, Overrides},
};

#[derive(Serialize)]
struct Stored<'a> {
    detail: &'static str,
    #[serde(rename = "override")]
    stored: &'a Override,
}

impl UserApi {
    pub(super) async fn get_overrides(&self, request: AdminRequest) -> Result<Reply, ApiError> {
        let overrides = self.overrides_of(&request).await?;
        Ok(reply::serialized(StatusCode::OK, &overrides))
    }

    pub(super) async fn overrides_of(&self, request: &AdminRequest) -> Result<Overrides, ApiError> {
        let (partition, user) = (&request.partition, request.user());
        Ok(self
            .overrides
            .get(partition, user, request.deadline)
            .await?)
    }

    pub(super) async fn set_override(
        &self,
        mut request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let name = name_in_path(&request, audit)?;
        check_not_own(&request)?;
        let body = request.read_text().await?;
        let new = Override::parse(&name, &body, &request.caller.user, &self.rules)?;
        audit.describe_override(&new);
        audit.reason = audit.reason.take().or(new.reason.clone());
        check_attributes(&request, &new)?;
        let mut replaced = (None, SystemTime::now());
        let mut edit = |overrides: &mut Overrides| {
            replaced = (
                remove_if_allowed(&request, overrides, &name)?,
                SystemTime::now(),
            );
            Ok::<_, ApiError>(overrides.insert(new.clone())?)
        };
        audit.details.note = request.is_dry_run.then_some("dry_run");
        // The edit is tried first, so that a refused request does not write the partition's marker.
        let (partition, deadline) = (&request.partition, request.deadline);
        edit(
            &mut self
                .overrides
                .get_uncached(partition, request.user(), deadline)
                .await?,
        )?;
        if request.is_dry_run {
            return Ok(reply::detail(StatusCode::OK, "The override is valid"));
        }

        self.overrides.mark_in_use(partition, deadline).await?;
        self.overrides
            .change(partition, request.user(), deadline, edit)
            .await?;
        let (old, time) = replaced;
        audit.details.values = self.audited.of_override(old.as_ref(), Some(&new), time);
        let stored = Stored {
            detail: "Override stored",
            stored: &new,
        };
        Ok(reply::serialized(StatusCode::CREATED, &stored))
    }

    /// The write is made even if there is no such override, so that the 404 waits for replicas. One
    /// of them may still have the override, if an earlier removal was not acknowledged.
    pub(super) async fn remove_override(
        &self,
        request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let name = name_in_path(&request, audit)?;
        check_not_own(&request)?;
        let mut removed = (None, SystemTime::now());
        let edit = |overrides: &mut Overrides| {
            removed = (
                remove_if_allowed(&request, overrides, &name)?,
                SystemTime::now(),
            );
            Ok::<_, ApiError>(())
        };
        let (partition, deadline) = (&request.partition, request.deadline);
        self.overrides
            .change(partition, request.user(), deadline, edit)
            .await?;
        let (Some(old), time) = removed else {
            return Err(ApiError::NoOverride);
        };
        audit.describe_override(&old);
        audit.details.values = self.audited.of_override(Some(&old), None, time);
        Ok(reply::detail(StatusCode::OK, "Override removed"))
    }
}

fn name_in_path(request: &AdminRequest, audit: &mut AuditGuard) -> Result<String, ApiError> {
    let name = paths::parameter(ONE_OVERRIDE_PATH, request.head.uri.path(), "{name}");
    let name = name.and_then(Result::ok).ok_or(BadOverrideName)?;
    Override::check_name(&name)?;
    audit.details.override_name = Some(name.to_string());
    Ok(name.into())
}

/// Only an admin may change their own overrides.
fn check_not_own(request: &AdminRequest) -> Result<(), auth::Error> {
    if !request.caller.roles.is_admin && request.caller.user == *request.user() {
        return Err(auth::Error::OwnOverride);
    }
    Ok(())
}

fn remove_if_allowed(
    request: &AdminRequest,
    from: &mut Overrides,
    name: &str,
) -> Result<Option<Override>, ApiError> {
    let old = from.remove(name);
    old.iter()
        .try_for_each(|old| check_attributes(request, old))?;
    Ok(old)
}

fn check_attributes(request: &AdminRequest, it: &Override) -> Result<(), auth::Error> {
    let roles = &request.caller.roles;
    if it
        .attribute_names()
        .iter()
        .all(|name| roles.may_override(name))
    {
        return Ok(());
    }
    Err(auth::Error::OtherAttribute)
}
