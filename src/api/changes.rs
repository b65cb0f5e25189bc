//! Writes to one user's record by compare-and-set, which learn what they replace.

use std::{
    slice::from_ref,
    time::{Instant, SystemTime},
};

use super::{conditions::Conditions, error::ApiError, user_api::UserApi};
use crate::{
    ops::AuditValues,
    record::{Key, Record},
    store::{self, Change, Write},
};

/// A change that the store has applied.
#[derive(Default)]
pub(super) struct Changed {
    /// A write that did not read the record cannot tell, and gives false.
    pub existed: bool,
    pub after: Option<Record>,
    /// This is set if `SIDECAR_AUDIT_VALUES` is.
    pub values: Option<AuditValues>,
}

impl UserApi {
    /// `decide` is called again whenever another write came first.
    pub(super) async fn change(
        &self,
        key: &Key,
        deadline: Instant,
        mut decide: impl FnMut(Option<&Record>) -> Result<Change, ApiError> + Send,
    ) -> Result<Changed, ApiError> {
        let mut replaced = (None, SystemTime::now());
        let decide = |old: Option<&Record>| {
            replaced = (old.map(|it| it.attributes.clone()), SystemTime::now());
            decide(old)
        };
        let after = self.records.writes.change(key, deadline, decide).await?;
        let (before, time) = replaced;
        Ok(Changed {
            existed: before.is_some(),
            values: self
                .audited
                .of_record(before.as_ref(), after.as_ref(), time),
            after,
        })
    }

    /// Replaces the record with `write`, or deletes it if there is none. The old record is read
    /// only if a condition or the audit line needs it.
    pub(super) async fn replace(
        &self,
        key: &Key,
        write: Option<&Write>,
        conditions: &Conditions,
        deadline: Instant,
    ) -> Result<Changed, ApiError> {
        if self.audited.is_on() || !conditions.is_empty() {
            let decide = |old: Option<&Record>| {
                conditions.check(old)?;
                Ok(match write {
                    Some(write) => Change::Write(write.attributes.clone(), Some(write.expiry)),
                    None => Change::Delete,
                })
            };
            match self.change(key, deadline, decide).await {
                // A plain write is the way to repair such a record. Its line has no values.
                Err(ApiError::Store(store::Error::Unreadable(_))) if conditions.is_empty() => {}
                result => return result,
            }
        }
        let writes = &self.records.writes;
        let existed = match write {
            Some(write) => writes
                .put(from_ref(write), deadline)
                .await
                .map(|()| false)?,
            None => writes.delete(from_ref(key), deadline).await? == [true],
        };
        Ok(Changed {
            existed,
            ..Changed::default()
        })
    }
}
