//! The handlers of an admin's GET, PUT, PATCH and DELETE of one user record.

use std::time::{Instant, SystemTime};

use http::StatusCode;
use serde_json::json;

use super::{
    admin_request::AdminRequest,
    conditions::{Conditions, with_etag},
    error::ApiError,
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    mirror,
    ops::AuditGuard,
    record::{Expiry, Key, Overrides, Patch, Record, Update},
    store::{self, Change, Write},
};

impl UserApi {
    /// While writes are mirrored, a record that only the Policy Service has is returned too.
    pub(super) async fn get(&self, request: AdminRequest) -> Result<Reply, ApiError> {
        if let Some(record) = self
            .records
            .get(&self.key(&request), request.deadline)
            .await?
        {
            let overrides = self.overrides_of(&request).await?;
            return Ok(with_etag(
                admin_view(&record, &overrides)?,
                &record.attributes,
            ));
        }
        let mirror = self.mirror.as_ref().ok_or(ApiError::NoRecord)?;
        let response = mirror.get(for_mirror(&request)).await?;
        Ok(reply::from_upstream(&response.ok_or(ApiError::NoRecord)?))
    }

    pub(super) async fn put(
        &self,
        mut request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let conditions = Conditions::parse(&request.head)?;
        let Update { attributes, expiry } =
            Update::parse(&request.read_text().await?, &self.rules)?;
        let expiry = expiry.unwrap_or(Expiry::After(self.default_ttl));
        let ttl = expiry.to_ttl();
        audit.details.attributes = attributes.names().into();
        audit.details.ttl = Some(ttl.seconds());
        if let Some(mirror) = &self.mirror {
            mirror.put(for_mirror(&request), &attributes, ttl).await?;
        }

        let stored = reply::detail(StatusCode::CREATED, "User details stored");
        let stored = with_etag(stored, &attributes);
        let write = Write {
            key: self.key(&request),
            attributes,
            expiry,
        };
        let changed = self
            .replace(&write.key, Some(&write), &conditions, request.deadline)
            .await?;
        audit.details.values = changed.values;
        Ok(stored)
    }

    pub(super) async fn patch(
        &self,
        mut request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let conditions = Conditions::parse(&request.head)?;
        let mut patch = Patch::parse(&request.read_text().await?)?;
        audit.details.attributes = std::mem::take(&mut patch.names).into();
        audit.details.ttl = patch.expiry.map(|expiry| expiry.to_ttl().seconds());

        let decide = |old: Option<&Record>| {
            conditions.check(old)?;
            let merged = patch.apply(&old.ok_or(ApiError::NoRecord)?.attributes, &self.rules)?;
            Ok(Change::Write(merged, patch.expiry))
        };
        let changed = self
            .change(&self.key(&request), request.deadline, decide)
            .await?;
        audit.details.values = changed.values;
        let record = changed.after.ok_or(ApiError::NoRecord)?;
        let reply = reply::record(&record, Instant::now());
        Ok(with_etag(reply, &record.attributes))
    }

    /// While writes are mirrored, the record is deleted here even if the Policy Service is down, so
    /// that a revocation is not delayed. Nothing is deleted if the Policy Service refuses it.
    pub(super) async fn delete(
        &self,
        request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let conditions = Conditions::parse(&request.head)?;
        let existed_upstream = match &self.mirror {
            Some(mirror) => mirror.delete(for_mirror(&request)).await,
            None => Ok(false),
        };
        if let Err(refusal @ mirror::Error::Refused(_)) = existed_upstream {
            return Err(refusal.into());
        }

        let changed = self
            .replace(&self.key(&request), None, &conditions, request.deadline)
            .await?;
        audit.details.values = changed.values;
        if !(existed_upstream? || changed.existed) {
            return Err(ApiError::NoRecord);
        }
        let mut body = json!({"detail": "User details deleted"});
        // The record is gone, so a failure to count is reported as null and not as an error.
        let remaining = self.overrides_of(&request).await.ok();
        let remaining = remaining.map(|it| it.overrides.len());
        if remaining != Some(0) {
            body["overrides_remaining"] = remaining.into();
        }
        Ok(reply::serialized(StatusCode::OK, &body))
    }

    fn key(&self, request: &AdminRequest) -> Key {
        self.prefix.key(&request.partition, request.user())
    }
}

/// `user_detail` is always the stored record, so that sending it back copies no override into it.
fn admin_view(record: &Record, overrides: &Overrides) -> Result<Reply, ApiError> {
    if overrides.overrides.is_empty() {
        return Ok(reply::record(record, Instant::now()));
    }
    let effective = store::overrides::apply(overrides, &record.attributes, SystemTime::now())?;
    let body = format!(
        r#"{{"user_detail":{},"ttl":{},"overrides":{},"effective":{}}}"#,
        record.attributes.as_json(),
        record.seconds_left(Instant::now()),
        serde_json::to_string(&overrides.overrides).expect("an override is valid JSON"),
        effective.as_json(),
    );
    Ok(reply::json(StatusCode::OK, body))
}

fn for_mirror(request: &AdminRequest) -> mirror::MirroredRequest<'_> {
    mirror::MirroredRequest {
        path: request.head.uri.path(),
        headers: &request.head.headers,
        correlation_id: request.ids.correlation_header(),
        deadline: request.deadline,
    }
}
