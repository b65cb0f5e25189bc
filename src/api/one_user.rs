//! An admin's GET, PUT, PATCH and DELETE of one record.

use std::time::Instant;

use http::StatusCode;
use hyper::body::Incoming;

use super::{
    call::Call,
    conditions::{Conditions, tagged},
    failure::Failure,
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    mirror::{self, AdminRequest},
    record::{Expiry, MAX_BODY_BYTES, Patch, Record, Update},
    store::{Change, Write},
};

fn original(call: &Call) -> AdminRequest<'_> {
    AdminRequest {
        path: call.head.uri.path(),
        headers: &call.head.headers,
        correlation_id: call.ids.correlation_header(),
        deadline: call.deadline,
    }
}

impl UserApi {
    pub(super) async fn get(&self, call: &Call) -> Result<Reply, Failure> {
        let found = self.records.get(&call.key(), call.deadline).await?;
        match (found, &self.mirror) {
            ((Some(record), now), _) => Ok(tagged(reply::record(&record, now), &record.attributes)),
            (_, Some(mirror)) => {
                let upstreams = mirror.get(original(call)).await?;
                Ok(reply::passed_on(&upstreams.ok_or(Failure::NoRecord)?))
            }
            (_, None) => Err(Failure::NoRecord),
        }
    }

    pub(super) async fn put(&self, call: &mut Call, body: Incoming) -> Result<Reply, Failure> {
        let (key, conditions) = (call.key(), Conditions::of(&call.head)?);
        let text = call.read_text(body, MAX_BODY_BYTES).await?;
        let Update { attributes, ttl } = Update::parse(&text, &self.rules)?;
        let ttl = ttl.unwrap_or(self.default_ttl);
        (call.facts.names, call.facts.ttl) = (attributes.names().into(), Some(ttl.seconds()));
        if let Some(mirror) = &self.mirror {
            mirror.put(original(call), &attributes, ttl).await?;
        }
        let stored = tagged(
            reply::detail(StatusCode::CREATED, "User details stored"),
            &attributes,
        );
        if conditions.is_empty() {
            let write = Write {
                key,
                attributes,
                expiry: Expiry::After(ttl),
            };
            self.records.writes.put(&[write], call.deadline).await?;
        } else {
            let decide = |old: Option<&Record>| {
                conditions
                    .judge(old)
                    .map(|()| Change::Write(attributes.clone(), Some(ttl)))
            };
            self.records
                .writes
                .change(&key, call.deadline, decide)
                .await?;
        }
        Ok(stored)
    }

    pub(super) async fn patch(&self, call: &mut Call, body: Incoming) -> Result<Reply, Failure> {
        let (key, conditions) = (call.key(), Conditions::of(&call.head)?);
        let patch = Patch::parse(&call.read_text(body, MAX_BODY_BYTES).await?)?;
        call.facts.names = patch.names.clone().into();
        call.facts.ttl = patch.ttl.map(|ttl| ttl.seconds());
        let decide = |old: Option<&Record>| {
            conditions.judge(old)?;
            let merged = patch.apply(&old.ok_or(Failure::NoRecord)?.attributes, &self.rules)?;
            Ok::<_, Failure>(Change::Write(merged, patch.ttl))
        };
        let record = self
            .records
            .writes
            .change(&key, call.deadline, decide)
            .await?;
        let record = record.ok_or(Failure::NoRecord)?;
        Ok(tagged(
            reply::record(&record, Instant::now()),
            &record.attributes,
        ))
    }

    /// A revocation applies here even if upstream fails, unless upstream refuses it.
    pub(super) async fn delete(&self, call: &Call) -> Result<Reply, Failure> {
        let (key, conditions) = (call.key(), Conditions::of(&call.head)?);
        let upstream_held = match &self.mirror {
            Some(mirror) => mirror.delete(original(call)).await,
            None => Ok(false),
        };
        if let Err(refusal @ mirror::Error::Refused(_)) = upstream_held {
            return Err(refusal.into());
        }
        let held = if conditions.is_empty() {
            self.records.writes.delete(&[key], call.deadline).await? == [true]
        } else {
            let decide = |old: Option<&Record>| conditions.judge(old).map(|()| Change::Delete);
            self.records
                .writes
                .change(&key, call.deadline, decide)
                .await?;
            true
        };
        match upstream_held? || held {
            true => Ok(reply::detail(StatusCode::OK, "User details deleted")),
            false => Err(Failure::NoRecord),
        }
    }
}
