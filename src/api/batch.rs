//! The handler of `POST /users`: many writes, patches and deletes in one request.
//!
//! The whole batch is validated first. It is then applied in steps, deletes first, and each
//! user gets an audit line. It is not atomic.

use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    admin_request::AdminRequest,
    batch_writer::BatchWriter,
    error::ApiError,
    memory::{MAX_READS_IN_A_STEP, READING_STEP},
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    ops::AuditGuard,
    record::{Batch, BatchPatch},
    task::finish_all,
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

        self.check_patches(&request, &batch.patches).await?;

        let count = batch.user_count();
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
        let step_size = self.step_size(self.audited.is_on());
        for users in batch.deletes.chunks(step_size) {
            deleted += writer.delete(users).await;
        }
        for entries in batch.writes.chunks(step_size) {
            written += writer.write(entries).await;
        }
        for patches in batch.patches.chunks(self.step_size(true)) {
            written += writer.patch(patches).await;
        }
        let error = writer.error;
        audit.dismiss();
        error.map_or(Ok(counts_reply(written, deleted)), Err)
    }

    /// Validates each patch against the record as it is now, so that a 422 changes nothing.
    async fn check_patches(
        &self,
        request: &AdminRequest,
        patches: &[BatchPatch],
    ) -> Result<(), ApiError> {
        let mut problems = Vec::new();
        for step in patches.chunks(self.step_size(true)) {
            let _step = READING_STEP.lock().await;
            let deadline = Instant::now() + self.timeout;
            let checks = step.iter().map(|entry| async move {
                let key = self.prefix.key(&request.partition, &entry.user);
                let old = self.records.get_uncached(&key, deadline).await?;
                let merged = entry.apply(old.as_ref().map(|it| &it.attributes), &self.rules);
                Ok::<_, ApiError>(merged.err())
            });
            problems.extend(finish_all(checks).await?.into_iter().flatten());
        }
        if problems.is_empty() {
            Ok(())
        } else {
            Err(ApiError::Invalid(problems))
        }
    }

    fn step_size(&self, reads_records: bool) -> usize {
        let limit = if reads_records {
            MAX_READS_IN_A_STEP
        } else {
            usize::MAX
        };
        self.records.writes.max_batch_size().min(limit)
    }
}

fn counts_reply(written: usize, deleted: usize) -> Reply {
    let counts = json!({"written": written, "deleted": deleted});
    reply::json(StatusCode::OK, counts.to_string())
}
