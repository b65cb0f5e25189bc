//! Shares and limits the calls to Entitlements, and judges its health by them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::Semaphore,
    time::{timeout, timeout_at},
};

use super::{
    client::{Client, Verdict},
    inquiry::Inquiry,
};
use crate::{
    auth::{
        caller::Caller,
        error::Error,
        token::{Digest, is_ordinary},
    },
    config,
    ops::{Dependency, Span},
    outbound::{Fetcher, Outbound, Unreachable},
    record::Partition,
    task::{ConcurrencyLimiter, Demand, Overloaded, SingleFlight},
    timeouts,
};

const CALLS_AT_ONCE: usize = 64;
const CALLS_OPEN: usize = 512;
/// Of the long tokens of strangers that are on their way. Each is held several times over.
const LONG_TOKEN_BYTES: usize = 1 << 20;

pub(super) type Question = (Digest, Partition);

pub(super) struct Calls {
    client: Arc<Client>,
    health: Arc<Dependency>,
    /// For tokens that are signed, or were vouched for before. No flood of others takes their turns.
    known: Lane,
    strangers: Lane,
    long_tokens: Arc<Semaphore>,
    timeout: Duration,
}

struct Lane {
    calls: SingleFlight<Question, Verdict>,
    turns: Arc<ConcurrencyLimiter>,
}

impl Calls {
    pub fn new(
        config: &config::Entitlements,
        outbound: &Outbound,
        health: Arc<Dependency>,
    ) -> Self {
        let lane = || Lane {
            calls: SingleFlight::new(config.cache_time, CALLS_OPEN),
            turns: Arc::new(ConcurrencyLimiter::new(CALLS_AT_ONCE)),
        };
        Self {
            client: Arc::new(Client::new(config, outbound)),
            health,
            known: lane(),
            strangers: lane(),
            long_tokens: Arc::new(Semaphore::new(LONG_TOKEN_BYTES)),
            timeout: outbound.timeout,
        }
    }

    /// `keep` gets the verdict, even if the caller has left by then.
    pub async fn ask(
        &self,
        question: &Question,
        caller: Caller<'_>,
        is_known: bool,
        keep: impl FnOnce(Question, &Verdict) + Send + 'static,
    ) -> Verdict {
        let (asked, deadline) = (Instant::now(), caller.deadline.into());
        let is_suspect = !is_known && !is_ordinary(caller.token.bytes);
        let bytes = if is_suspect {
            caller.token.bytes.len() as u32
        } else {
            0
        };
        let room = timeout_at(deadline, self.long_tokens.clone().acquire_many_owned(bytes)).await;
        let room = room.map_err(|_| Error::EntitlementsBusy)?;

        let span = Span::for_dependency("entitlements");
        let inquiry = Inquiry::of(caller, &span)?;
        let call = |demand| {
            let call = self.call(inquiry, is_known, demand);
            async move {
                let _room = room;
                call.await
            }
        };
        let shared = self
            .lane(is_known)
            .calls
            .share_until(question, caller.deadline, call, keep);
        match timeout_at(deadline, shared).await {
            Ok(Ok(verdict)) => {
                span.end(is_an_answer(&verdict));
                verdict
            }
            Err(_) if !is_suspect && self.has_been_silent_since(asked) => {
                self.health.set_down(&"no answer within SIDECAR_TIMEOUT");
                Err(Error::EntitlementsUnavailable)
            }
            Ok(Err(Overloaded)) | Err(_) => Err(Error::EntitlementsBusy),
        }
    }

    /// Half of the turns are left for callers who wait. Nothing else probes Entitlements, so one
    /// is spared even while it is down.
    pub fn can_spare_one(&self) -> bool {
        self.known.calls.in_flight() < CALLS_AT_ONCE / 2
    }

    /// For a known token, with no caller waiting. Returns whether Entitlements answered in time.
    pub async fn ask_again(
        &self,
        question: &Question,
        inquiry: Inquiry,
        keep: impl FnOnce(Question, &Verdict) + Send + 'static,
    ) -> bool {
        let deadline = Instant::now() + self.timeout;
        let call = |demand| self.call(inquiry, true, demand);
        let shared = self.known.calls.share_until(question, deadline, call, keep);
        let verdict = timeout_at(deadline.into(), shared).await;
        matches!(verdict, Ok(Ok(verdict)) if is_an_answer(&verdict))
    }

    fn lane(&self, is_known: bool) -> &Lane {
        match is_known {
            true => &self.known,
            false => &self.strangers,
        }
    }

    fn call(
        &self,
        inquiry: Inquiry,
        is_known: bool,
        demand: Demand,
    ) -> impl Future<Output = Verdict> + use<> {
        let (client, health) = (self.client.clone(), self.health.clone());
        let turns = self.lane(is_known).turns.clone();
        let is_suspect = !is_known && !inquiry.has_ordinary_token();
        async move {
            let exchange = timeout(Fetcher::TIMEOUT, client.verdict(&inquiry, is_known));
            let exchange = async { exchange.await.unwrap_or_else(|_| Self::silence(is_suspect)) };
            Self::heed(turns.run(demand, exchange).await, &health)
        }
    }

    fn silence(is_suspect: bool) -> Result<Verdict, Unreachable> {
        match is_suspect {
            true => Ok(Err(Error::EntitlementsFailed("gave no answer".into()))),
            false => Err(Unreachable(format!("no answer in {:?}", Fetcher::TIMEOUT))),
        }
    }

    /// `None` is a call that got no turn.
    fn heed(outcome: Option<Result<Verdict, Unreachable>>, health: &Dependency) -> Verdict {
        match outcome {
            Some(Ok(failed @ Err(Error::EntitlementsFailed(_)))) => failed,
            Some(Ok(verdict)) => {
                health.call_succeeded();
                verdict
            }
            Some(Err(error)) => {
                health.call_failed(&error);
                Err(Error::EntitlementsUnavailable)
            }
            None => Err(Error::EntitlementsBusy),
        }
    }

    /// While Entitlements answers others it is not down, however many find no turn.
    fn has_been_silent_since(&self, asked: Instant) -> bool {
        let has_answered = |lane: &Lane| lane.turns.has_succeeded_since(asked);
        // A shorter wait says nothing of its health.
        asked.elapsed() >= timeouts::entitlements_silence(self.timeout)
            && !has_answered(&self.known)
            && !has_answered(&self.strangers)
    }
}

fn is_an_answer(verdict: &Verdict) -> bool {
    matches!(
        verdict,
        Ok(_) | Err(Error::BadToken(_) | Error::NotInPartition)
    )
}
