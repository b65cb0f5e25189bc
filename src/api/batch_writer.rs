//! Applies the steps of a validated batch, and writes an audit line for each user.

use std::time::Instant;

use futures_util::{TryFutureExt, future::join_all};
use http::StatusCode;

use super::{
    admin_request::AdminRequest, changes::Changed, conditions::Conditions, error::ApiError,
    memory::READING_STEP, user_api::UserApi,
};
use crate::{
    ops::{AuditDetails, AuditGuard, Outcome, stderr},
    record::{BatchEntry, BatchPatch, Expiry, Key, Record, UserId},
    store::{self, Change, Write},
};

/// Applies a batch's steps. After one has failed, the remaining users are only audited.
pub(super) struct BatchWriter<'a> {
    pub api: &'a UserApi,
    pub request: &'a AdminRequest,
    pub audit: &'a AuditGuard,
    pub error: Option<ApiError>,
}

/// What happened to one user. An error is kept as the status and outcome of the audit line.
type UserResult = Result<Changed, (StatusCode, Outcome)>;

impl BatchWriter<'_> {
    /// Returns how many of the users had a record.
    pub async fn delete(&mut self, users: &[UserId]) -> usize {
        let api = self.api;
        let keys: Vec<_> = users.iter().map(|user| self.key(user)).collect();
        let results = if api.audited.is_on() {
            let delete = |key, deadline| api.replace(key, None, &Conditions::NONE, deadline);
            self.run_each(&keys, delete).await
        } else {
            let step = api.records.writes.delete(&keys, self.step_deadline());
            self.run_together(keys.len(), step).await
        };
        let deleted = results.iter().flatten().filter(|it| it.existed).count();
        let lines = users
            .iter()
            .zip(results)
            .map(|(user, result)| match result {
                Ok(changed) if !changed.existed => (
                    line(user, Ok(changed)).0,
                    (StatusCode::OK, Outcome::NoRecord),
                ),
                result => line(user, result),
            });
        self.write_lines("delete", lines).await;
        deleted
    }

    /// Returns how many records were written. An entry whose `expires_at` has passed is skipped.
    pub async fn write(&mut self, entries: &[BatchEntry]) -> usize {
        let api = self.api;
        let expiry = |entry: &BatchEntry| {
            entry
                .update
                .expiry
                .unwrap_or(Expiry::After(api.default_ttl))
        };
        let ttls: Vec<_> = entries.iter().map(|it| expiry(it).remaining()).collect();
        let unexpired = entries.iter().zip(&ttls).filter(|(_, ttl)| !ttl.is_zero());
        let writes = unexpired.map(|(entry, _)| Write {
            key: self.key(&entry.user),
            attributes: entry.update.attributes.clone(),
            expiry: expiry(entry),
        });
        let writes: Vec<_> = writes.collect();
        let results = if api.audited.is_on() || writes.is_empty() {
            let put = |write, deadline| async move {
                let write: &Write = write;
                api.replace(&write.key, Some(write), &Conditions::NONE, deadline)
                    .await
            };
            self.run_each(&writes, put).await
        } else {
            let step = api.records.writes.put(&writes, self.step_deadline());
            let step = step.map_ok(|()| vec![false; writes.len()]);
            self.run_together(writes.len(), step).await
        };
        let written = results.iter().flatten().count();
        let (mut results, failure) = (results.into_iter(), self.failure());
        let lines = entries.iter().zip(ttls).map(|(entry, ttl)| {
            let result = (!ttl.is_zero()).then(|| results.next()).flatten();
            let skipped = || failure.map_or(Ok(Changed::default()), Err);
            let (mut details, result) = line(&entry.user, result.unwrap_or_else(skipped));
            details.attributes = entry.update.attributes.names().into();
            details.ttl = Some(ttl.as_secs() as u32);
            if ttl.is_zero() {
                details.note = Some("batch_skipped");
            }
            (details, result)
        });
        self.write_lines("write", lines).await;
        written
    }

    /// Returns how many records were written. One that is new and has no `ttl` gets the default.
    pub async fn patch(&mut self, patches: &[BatchPatch]) -> usize {
        let (api, partition) = (self.api, &self.request.partition);
        let patch = |entry, deadline| async move {
            let entry: &BatchPatch = entry;
            let decide = |old: Option<&Record>| {
                // Other entries have been applied by now, so this cannot be a 422.
                let merged = entry.apply(old.map(|it| &it.attributes), &api.rules);
                let default = old.is_none().then_some(Expiry::After(api.default_ttl));
                let merged = merged.map_err(|_| ApiError::PatchOvertaken)?;
                Ok(Change::Write(merged, entry.patch.expiry.or(default)))
            };
            api.change(&api.prefix.key(partition, &entry.user), deadline, decide)
                .await
        };
        let results = self.run_each(patches, patch).await;
        let written = results.iter().flatten().count();
        let lines = patches.iter().zip(results).map(|(entry, result)| {
            let (mut details, result) = line(&entry.user, result);
            details.attributes = entry.patch.names.clone().into();
            details.ttl = entry.patch.expiry.map(|it| it.to_ttl().seconds());
            (details, result)
        });
        self.write_lines("patch", lines).await;
        written
    }

    /// Runs one store call for `count` users. It returns whether each had a record.
    async fn run_together(
        &mut self,
        count: usize,
        step: impl Future<Output = Result<Vec<bool>, store::Error>>,
    ) -> Vec<UserResult> {
        if self.may_continue() {
            match self.run(step.err_into()).await {
                Ok(existed) => {
                    let changed = |existed| {
                        Ok(Changed {
                            existed,
                            ..Changed::default()
                        })
                    };
                    return existed.into_iter().map(changed).collect();
                }
                Err(error) => self.error = Some(error),
            }
        }
        self.all_failed(count)
    }

    /// Runs a compare-and-set for each item at the same time. Each has a result of its own.
    async fn run_each<'a, T, F>(
        &mut self,
        items: &'a [T],
        change: impl Fn(&'a T, Instant) -> F,
    ) -> Vec<UserResult>
    where
        F: Future<Output = Result<Changed, ApiError>>,
    {
        if !self.may_continue() {
            return self.all_failed(items.len());
        }
        let _step = READING_STEP.lock().await;
        let deadline = self.step_deadline();
        let changes: Vec<_> = items
            .iter()
            .map(|item| self.run(change(item, deadline)))
            .collect();
        let results = join_all(changes).await.into_iter().map(|result| {
            result.map_err(|error| {
                let failure = error.status_and_outcome();
                self.error.get_or_insert(error);
                failure
            })
        });
        results.collect()
    }

    /// A disconnect stops only this work, so that the remaining users are still audited.
    async fn run<T>(&self, work: impl Future<Output = Result<T, ApiError>>) -> Result<T, ApiError> {
        self.request.client.run(work).await?
    }

    fn may_continue(&mut self) -> bool {
        if stderr::is_stalled() {
            self.error.get_or_insert(ApiError::AuditStalled);
        }
        self.error.is_none()
    }

    fn failure(&self) -> Option<(StatusCode, Outcome)> {
        self.error.as_ref().map(ApiError::status_and_outcome)
    }

    fn all_failed(&self, count: usize) -> Vec<UserResult> {
        (0..count).filter_map(|_| self.failure().map(Err)).collect()
    }

    async fn write_lines(&self, action: &'static str, lines: impl Iterator<Item = AuditEntry>) {
        let client_gone = &self.request.client_gone;
        self.audit
            .write_lines(action, lines, self.step_deadline(), client_gone)
            .await;
    }

    fn key(&self, user: &UserId) -> Key {
        self.api.prefix.key(&self.request.partition, user)
    }

    fn step_deadline(&self) -> Instant {
        Instant::now() + self.api.timeout
    }
}

type AuditEntry = (AuditDetails, (StatusCode, Outcome));

fn line(user: &UserId, result: UserResult) -> AuditEntry {
    let (values, result) = match result {
        Ok(changed) => (changed.values, (StatusCode::OK, Outcome::Ok)),
        Err(failure) => (None, failure),
    };
    let details = AuditDetails {
        user: Some(user.clone()),
        note: Some("batch"),
        values,
        ..Default::default()
    };
    (details, result)
}
