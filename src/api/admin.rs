//! Lets admins' calls in. Each is audited, however it ends.

use std::{sync::Arc, time::Instant};

use http::Request;
use hyper::body::Incoming;
use tokio::{
    sync::{SemaphorePermit, oneshot},
    time::{timeout, timeout_at},
};

use super::{
    action::{Action, NamedUser},
    call::{Answer, Call},
    conditions::Conditions,
    failure::Failure,
    partitions,
    reply::Reply,
    user_api::UserApi,
};
use crate::{
    auth::{self, Caller, Token},
    ops::{AuthState, Operation, RequestIds, Span, audit, stderr},
    record::Partition,
};

/// For a request to an admin's path that is refused before its caller is looked at.
pub fn audit_misdirected(
    action: Option<Action>,
    user: &NamedUser,
    failure: &Failure,
    ids: &RequestIds,
) {
    let operation = action.map_or(Operation::Other, Action::operation);
    audit::Lines::new(ids).add(operation, &facts_about(user), failure.status_and_outcome());
}

fn facts_about(user: &NamedUser) -> audit::Facts {
    let user = user.as_ref().and_then(|user| user.as_ref().ok());
    audit::Facts {
        user: user.map(|user| user.as_str().into()),
        ..Default::default()
    }
}

impl UserApi {
    /// The work is a task of its own, so that a client who leaves cannot part a write from its audit line.
    pub async fn administer(
        self: &Arc<Self>,
        action: Action,
        user: NamedUser,
        request: Request<Incoming>,
        auth_state: Arc<AuthState>,
        ids: &RequestIds,
        received: Instant,
    ) -> Result<Reply, Failure> {
        let (head, body) = request.into_parts();
        let call = Call {
            action,
            head,
            ids: ids.clone(),
            deadline: received + self.patience,
            key: None,
            facts: facts_about(&user),
            is_audited: false,
        };
        let (answer, answered) = oneshot::channel();
        let work = self
            .clone()
            .see_through(call, user, body, auth_state, answer);
        tokio::spawn(Span::carried_into(work));
        answered.await.unwrap_or(Err(Failure::Overloaded))
    }

    async fn see_through(
        self: Arc<Self>,
        mut call: Call,
        user: NamedUser,
        body: Incoming,
        auth_state: Arc<AuthState>,
        mut answer: Answer,
    ) {
        let admitted = tokio::select! {
            biased;
            admitted = self.admit(&mut call, user, &auth_state) => admitted,
            () = self.give_up_on_check(answer.closed()) => Err(Failure::Overloaded),
        };
        let (partition, _turn) = match admitted {
            Ok(admitted) => admitted,
            Err(failure) => return call.conclude(Err(failure), answer),
        };
        let has_left = || answer.is_closed();
        let result = match call.action {
            Action::Read => self.get(&call).await,
            Action::Write => self.put(&mut call, body).await,
            Action::Patch => self.patch(&mut call, body).await,
            Action::Delete => self.delete(&call).await,
            Action::Batch => self.batch(&mut call, &partition, body, &has_left).await,
            // It answers before it ends.
            Action::List => return self.list(call, &partition, answer).await,
        };
        call.conclude(result, answer);
    }

    /// Waits for the writes whose clients have left, so that each gets its audit line.
    pub async fn finish_writes(&self) {
        let _ = timeout(self.patience, self.quotas.until_no_write_runs()).await;
    }

    /// Resolves only if the client leaves while too many others have done the same.
    async fn give_up_on_check(&self, client_left: impl Future<Output = ()>) {
        client_left.await;
        if let Ok(_place) = self.quotas.abandoned_checks.try_acquire() {
            std::future::pending().await
        }
    }

    /// Checks the caller and the path, and waits for a turn at the store.
    async fn admit(
        &self,
        call: &mut Call,
        user: NamedUser,
        auth_state: &AuthState,
    ) -> Result<(Partition, SemaphorePermit<'_>), Failure> {
        let partition = partitions::one(&call.head.headers)?;
        call.facts.partition = Some(partition.to_string());

        let token = &Token::of(&call.head.headers).map_err(auth::Error::from)?;
        let caller = Caller {
            token,
            partition: &partition,
            correlation_id: call.ids.correlation_header(),
            deadline: call.deadline,
        };
        let mut actor = None;
        let rights = self.auth.admin(caller, &mut actor).await;
        if let Some(actor) = actor {
            auth_state.set_verified();
            call.facts.actor = Some(actor.as_str().into());
        }
        rights?;

        let user = user.transpose()?;
        if let Some(user) = user.as_ref().filter(|_| call.action.stores()) {
            user.check_writable()?;
        }
        let turn = timeout_at(call.deadline.into(), self.quotas.turn(call.action)).await;
        let turn = turn.ok().flatten().ok_or(Failure::Overloaded)?;
        if stderr::is_full() {
            return Err(Failure::AuditStalled);
        }
        call.facts.is_admitted = true;
        call.key = user.map(|user| self.prefix.key(&partition, &user));
        self.check_feasible(call)?;
        Ok((partition, turn))
    }

    /// What cannot be honoured is refused, and never passed over.
    fn check_feasible(&self, call: &Call) -> Result<(), Failure> {
        let changes_one = call.action.changes_one_record();
        if changes_one && call.is_dry_run()? {
            return Err(Failure::DryRun);
        }
        let has_conditions = changes_one && Conditions::are_in(&call.head.headers);
        if self.mirror.is_some() && (has_conditions || !call.action.works_while_mirroring()) {
            return Err(Failure::NotWhileMirroring);
        }
        Ok(())
    }
}
