//! The handler of `POST /users`: many writes and deletes in one request.
//!
//! The whole batch is validated first. It is then applied in steps, deletes before writes, and each
//! user gets an audit line. It is not atomic.

use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    admin_request::AdminRequest,
    error::ApiError,
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    ops::{AuditDetails, AuditGuard, Outcome, stderr},
    record::{Batch, BatchEntry, Expiry, UserId},
    store::{self, Write},
};

/// Only one batch is parsed at a time, because parsing takes many times the body's size in memory.
static PARSING: Mutex<()> = Mutex::new(());

impl UserApi {
    pub(super) async fn batch(
        &self,
        mut request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let text = request.read_text().await?;
        let rules = self.rules.clone();
        // Parsing on this thread would delay OPA's lookups.
        let parsed = tokio::task::spawn_blocking(move || {
            let _guard = PARSING.lock();
            Batch::parse(&text, &rules)
        });
        let parsed = parsed.await.map_err(|_| ApiError::Overloaded)?;
        let batch = parsed.map_err(ApiError::Invalid)?;

        let count = batch.writes.len() + batch.deletes.len();
        if request.is_dry_run || count == 0 {
            audit.details.count = Some(count);
            audit.details.note = request.is_dry_run.then_some("dry_run");
            return Ok(counts_reply(0, 0));
        }

        let mut writer = BatchWriter {
            api: self,
            request: &request,
            audit,
            error: None,
        };
        let (mut written, mut deleted) = (0, 0);
        let step_size = self.records.writes.max_batch_size();
        for users in batch.deletes.chunks(step_size) {
            deleted += writer.delete(users).await;
        }
        for entries in batch.writes.chunks(step_size) {
            written += writer.write(entries).await;
        }
        let error = writer.error;
        audit.dismiss();
        error.map_or(Ok(counts_reply(written, deleted)), Err)
    }
}

fn counts_reply(written: usize, deleted: usize) -> Reply {
    let counts = json!({"written": written, "deleted": deleted});
    reply::json(StatusCode::OK, counts.to_string())
}

/// Applies a batch's steps. After one has failed, the remaining users are only audited.
struct BatchWriter<'a> {
    api: &'a UserApi,
    request: &'a AdminRequest,
    audit: &'a AuditGuard,
    error: Option<ApiError>,
}

impl BatchWriter<'_> {
    /// Returns how many of the users had a record.
    async fn delete(&mut self, users: &[UserId]) -> usize {
        let (api, partition) = (self.api, &self.request.partition);
        let keys = Vec::from_iter(users.iter().map(|user| api.prefix.key(partition, user)));
        let step = api.records.writes.delete(&keys, self.step_deadline());
        let existed = self.run_step(step).await.unwrap_or_default();

        let lines = users.iter().enumerate().map(|(index, user)| {
            let details = AuditDetails {
                user: Some(user.clone()),
                note: Some("batch"),
                ..Default::default()
            };
            match existed.get(index) {
                Some(false) => (details, (StatusCode::OK, Outcome::NoRecord)),
                _ => (details, self.status_and_outcome()),
            }
        });
        self.audit
            .write_lines(
                "delete",
                lines,
                self.step_deadline(),
                &self.request.client_gone,
            )
            .await;
        existed.iter().filter(|existed| **existed).count()
    }

    /// Returns how many records were written. An entry whose `expires_at` has passed is skipped.
    async fn write(&mut self, entries: &[BatchEntry]) -> usize {
        let api = self.api;
        let (mut writes, mut lines) = (Vec::new(), Vec::new());
        for entry in entries {
            let expiry = entry
                .update
                .expiry
                .unwrap_or(Expiry::After(api.default_ttl));
            let ttl = expiry.remaining();
            if !ttl.is_zero() {
                writes.push(Write {
                    key: api.prefix.key(&self.request.partition, &entry.user),
                    attributes: entry.update.attributes.clone(),
                    expiry,
                });
            }
            lines.push((entry, ttl));
        }
        let step = api.records.writes.put(&writes, self.step_deadline());
        let is_written = !writes.is_empty() && self.run_step(step).await.is_some();

        let lines = lines.into_iter().map(|(entry, ttl)| {
            let details = AuditDetails {
                user: Some(entry.user.clone()),
                attributes: entry.update.attributes.names().into(),
                ttl: Some(ttl.as_secs() as u32),
                count: None,
                note: Some(if ttl.is_zero() {
                    "batch_skipped"
                } else {
                    "batch"
                }),
            };
            (details, self.status_and_outcome())
        });
        self.audit
            .write_lines(
                "write",
                lines,
                self.step_deadline(),
                &self.request.client_gone,
            )
            .await;
        if is_written { writes.len() } else { 0 }
    }

    /// Returns `None` if this step or an earlier one has failed.
    async fn run_step<T>(
        &mut self,
        step: impl Future<Output = Result<T, store::Error>>,
    ) -> Option<T> {
        if self.error.is_some() {
            return None;
        }
        let result = if stderr::is_stalled() {
            Err(ApiError::AuditStalled)
        } else {
            // A disconnect stops only the step, so that the remaining users are still audited.
            match self.request.client.run(step).await {
                Ok(result) => result.map_err(ApiError::from),
                Err(disconnected) => Err(disconnected.into()),
            }
        };
        result.map_err(|error| self.error = Some(error)).ok()
    }

    fn step_deadline(&self) -> Instant {
        Instant::now() + self.api.timeout
    }

    fn status_and_outcome(&self) -> (StatusCode, Outcome) {
        match &self.error {
            Some(error) => error.status_and_outcome(),
            None => (StatusCode::OK, Outcome::Ok),
        }
    }
}
