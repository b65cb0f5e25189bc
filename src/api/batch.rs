//! Many writes and deletes in one call. All are checked first, and each user gets an audit line.

use std::time::Instant;

use http::StatusCode;
use hyper::body::Incoming;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    call::Call,
    conditions::Conditions,
    failure::Failure,
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    ops::{Operation, Outcome, audit, stderr},
    record::{Batch, Entry, Expiry, MAX_BATCH_BYTES, Partition, UserId},
    store::{self, Write},
};

const DONE: (StatusCode, Outcome) = (StatusCode::OK, Outcome::Ok);

/// Checking a batch can take many times its size in memory.
static PARSING: Mutex<()> = Mutex::new(());

/// A batch on its way into the store. Once a step has failed, the rest are only audited.
struct Run<'a> {
    api: &'a UserApi,
    call: &'a mut Call,
    partition: &'a Partition,
    client_has_left: &'a (dyn Fn() -> bool + Sync),
    failure: Option<Failure>,
    written: usize,
    deleted: usize,
}

impl UserApi {
    pub(super) async fn batch(
        &self,
        call: &mut Call,
        partition: &Partition,
        body: Incoming,
        client_has_left: &(dyn Fn() -> bool + Sync),
    ) -> Result<Reply, Failure> {
        if Conditions::are_in(&call.head.headers) {
            return Err(Failure::UnknownCondition);
        }
        let (is_dry_run, rules) = (call.is_dry_run()?, self.rules.clone());
        let text = call.read_text(body, MAX_BATCH_BYTES).await?;
        // On another thread, so that it holds up no decision.
        let parsed = tokio::task::spawn_blocking(move || {
            let _turn = PARSING.lock();
            Batch::parse(&text, &rules)
        });
        let Batch {
            mut writes,
            deletes,
        } = parsed
            .await
            .map_err(|_| Failure::Overloaded)?
            .map_err(Failure::Invalid)?;

        let count = writes.len() + deletes.len();
        let mut run = Run {
            api: self,
            call,
            partition,
            client_has_left,
            failure: None,
            written: 0,
            deleted: 0,
        };
        if is_dry_run || count == 0 {
            run.call.facts.count = Some(count);
            run.call.facts.note = is_dry_run.then_some("dry_run");
            return run.finish();
        }
        run.call.is_audited = true;
        let step = self.records.writes.step();
        for users in deletes.chunks(step) {
            run.delete(users).await;
        }
        while !writes.is_empty() {
            run.write(writes.drain(..step.min(writes.len())).collect())
                .await;
        }
        run.finish()
    }
}

impl Run<'_> {
    async fn delete(&mut self, users: &[UserId]) {
        let keys: Vec<_> = users
            .iter()
            .map(|user| self.api.prefix.key(self.partition, user))
            .collect();
        let deletes = self.api.records.writes.delete(&keys, self.deadline());
        let existed = self.unless_failed(deletes).await.unwrap_or_default();
        self.deleted += existed.iter().filter(|existed| **existed).count();

        let (end, deadline) = (self.end(), self.deadline());
        let Call { ids, facts, .. } = &mut *self.call;
        let mut lines = audit::Lines::new(ids);
        for (index, user) in users.iter().enumerate() {
            (facts.user, facts.note) = (Some(user.as_str().into()), Some("batch"));
            let end = match existed.get(index) {
                Some(false) => (StatusCode::OK, Outcome::NoRecord),
                _ => end,
            };
            lines.add(Operation::Delete, facts, end);
            lines.keep_pace(deadline).await;
        }
    }

    async fn write(&mut self, entries: Vec<Entry>) {
        let default = Expiry::After(self.api.default_ttl);
        let lives: Vec<_> = entries
            .iter()
            .map(|entry| entry.expiry.unwrap_or(default).remaining())
            .collect();
        let live = entries
            .iter()
            .zip(&lives)
            .filter(|(_, left)| !left.is_zero());
        let writes: Vec<_> = live
            .map(|(entry, _)| Write {
                key: self.api.prefix.key(self.partition, &entry.user),
                attributes: entry.update.attributes.clone(),
                expiry: entry.expiry.unwrap_or(default),
            })
            .collect();
        let puts = self.api.records.writes.put(&writes, self.deadline());
        if !writes.is_empty() && self.unless_failed(puts).await.is_some() {
            self.written += writes.len();
        }

        let (end, deadline) = (self.end(), self.deadline());
        let Call { ids, facts, .. } = &mut *self.call;
        let mut lines = audit::Lines::new(ids);
        for (entry, left) in entries.into_iter().zip(lives) {
            (facts.user, facts.names) = (
                Some(entry.user.as_str().into()),
                entry.update.attributes.names().into(),
            );
            facts.ttl = Some(left.as_secs() as u32);
            facts.note = Some(if left.is_zero() {
                "batch_skipped"
            } else {
                "batch"
            });
            lines.add(Operation::Write, facts, end);
            lines.keep_pace(deadline).await;
        }
    }

    /// Each step has a whole timeout.
    fn deadline(&self) -> Instant {
        Instant::now() + self.api.patience
    }

    async fn unless_failed<T>(
        &mut self,
        step: impl Future<Output = Result<T, store::Error>>,
    ) -> Option<T> {
        match self.failure {
            Some(_) => return None,
            // Its sender may have sent it elsewhere by now, and then changed one of its users.
            None if (self.client_has_left)() => self.failure = Some(Failure::ClientLeft),
            None if stderr::is_full() => self.failure = Some(Failure::AuditStalled),
            None => match step.await {
                Ok(done) => return Some(done),
                Err(error) => self.failure = Some(error.into()),
            },
        }
        None
    }

    fn end(&self) -> (StatusCode, Outcome) {
        self.failure
            .as_ref()
            .map_or(DONE, Failure::status_and_outcome)
    }

    fn finish(self) -> Result<Reply, Failure> {
        let counts = json!({"written": self.written, "deleted": self.deleted});
        self.failure
            .map_or(Ok(reply::json(StatusCode::OK, counts.to_string())), Err)
    }
}
