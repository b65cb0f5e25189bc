//! The handlers of an admin's GET, PUT, PATCH and DELETE of one user record.

use std::time::Instant;

use http::StatusCode;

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
    record::{Expiry, Patch, Record, Update},
    store::{Change, Write},
};

impl UserApi {
    /// While writes are mirrored, a record that only the Policy Service has is returned too.
    pub(super) async fn get(&self, request: AdminRequest) -> Result<Reply, ApiError> {
        let (record, now) = self.records.get(&request.key(), request.deadline).await?;
        if let Some(record) = record {
            return Ok(with_etag(reply::record(&record, now), &record.attributes));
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
        let writes = &self.records.writes;
        if conditions.is_empty() {
            let write = Write {
                key: request.key(),
                attributes,
                expiry,
            };
            writes.put(&[write], request.deadline).await?;
        } else {
            let decide = |old: Option<&Record>| {
                conditions.check(old)?;
                Ok::<_, ApiError>(Change::Write(attributes.clone(), Some(expiry)))
            };
            writes
                .change(&request.key(), request.deadline, decide)
                .await?;
        }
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
            Ok::<_, ApiError>(Change::Write(merged, patch.expiry))
        };
        let writes = &self.records.writes;
        let record = writes
            .change(&request.key(), request.deadline, decide)
            .await?;
        let record = record.ok_or(ApiError::NoRecord)?;
        let reply = reply::record(&record, Instant::now());
        Ok(with_etag(reply, &record.attributes))
    }

    /// While writes are mirrored, the record is deleted here even if the Policy Service is down, so
    /// that a revocation is not delayed. Nothing is deleted if the Policy Service refuses it.
    pub(super) async fn delete(&self, request: AdminRequest) -> Result<Reply, ApiError> {
        let conditions = Conditions::parse(&request.head)?;
        let existed_upstream = match &self.mirror {
            Some(mirror) => mirror.delete(for_mirror(&request)).await,
            None => Ok(false),
        };
        if let Err(refusal @ mirror::Error::Refused(_)) = existed_upstream {
            return Err(refusal.into());
        }

        let writes = &self.records.writes;
        let existed = if conditions.is_empty() {
            writes.delete(&[request.key()], request.deadline).await? == [true]
        } else {
            let decide = |old: Option<&Record>| conditions.check(old).map(|()| Change::Delete);
            writes
                .change(&request.key(), request.deadline, decide)
                .await?;
            true
        };
        if existed_upstream? || existed {
            Ok(reply::detail(StatusCode::OK, "User details deleted"))
        } else {
            Err(ApiError::NoRecord)
        }
    }
}

fn for_mirror(request: &AdminRequest) -> mirror::MirroredRequest<'_> {
    mirror::MirroredRequest {
        path: request.head.uri.path(),
        headers: &request.head.headers,
        correlation_id: request.ids.correlation_header(),
        deadline: request.deadline,
    }
}
