//! Shares and limits the calls to Entitlements, and tracks from them whether it is up.
//!
//! A token is "known" if the sidecar has verified its signature, or if Entitlements has accepted it
//! before. Other tokens can come from anyone, so they have a queue of their own, and a flood of
//! them cannot delay known tokens.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{timeout, timeout_at},
};

use super::{
    client::{GroupsClient, GroupsRequest, MemberResult},
    signature_check::SignatureCheck,
};
use crate::{
    auth::{
        error::Error,
        token::{Caller, Digest, is_ordinary},
    },
    config,
    ops::{Dependency, Span},
    outbound::{Fetcher, Outbound, Unreachable},
    record::Partition,
    task::{Callers, ConcurrencyLimiter, Overloaded, SingleFlight},
    timeouts,
};

const MAX_RUNNING_PER_QUEUE: usize = 64;
/// This counts both running and waiting calls.
const MAX_CALLS_PER_QUEUE: usize = 512;
/// Limits the total size of the suspect tokens in calls, because each call copies its token.
const MAX_SUSPECT_TOKEN_BYTES: usize = 1 << 20;

pub(super) type LookupKey = (Digest, Partition);

pub(super) struct SharedCalls {
    client: Arc<GroupsClient>,
    signature_check: Option<Arc<SignatureCheck>>,
    health: Arc<Dependency>,
    known_tokens: CallQueue,
    unknown_tokens: CallQueue,
    suspect_token_bytes: Arc<Semaphore>,
    /// When a call last showed that Entitlements is up.
    last_seen_up: Mutex<Option<Instant>>,
    timeout: Duration,
}

struct CallQueue {
    calls: SingleFlight<LookupKey, MemberResult>,
    limiter: ConcurrencyLimiter,
}

impl SharedCalls {
    pub fn new(
        config: &config::Entitlements,
        outbound: &Outbound,
        health: Arc<Dependency>,
        signature_check: Option<Arc<SignatureCheck>>,
    ) -> Self {
        let new_queue = || CallQueue {
            calls: SingleFlight::new(config.cache_time, MAX_CALLS_PER_QUEUE),
            limiter: ConcurrencyLimiter::new(
                MAX_RUNNING_PER_QUEUE,
                timeouts::request(outbound.timeout),
            ),
        };
        Self {
            client: Arc::new(GroupsClient::new(config, outbound)),
            signature_check,
            health,
            known_tokens: new_queue(),
            unknown_tokens: new_queue(),
            suspect_token_bytes: Arc::new(Semaphore::new(MAX_SUSPECT_TOKEN_BYTES)),
            last_seen_up: Mutex::default(),
            timeout: outbound.timeout,
        }
    }

    /// Waits for the result until the caller's deadline. `store` gets the result even after that.
    pub async fn look_up(
        self: &Arc<Self>,
        key: &LookupKey,
        caller: Caller<'_>,
        is_known: bool,
        store: impl FnOnce(LookupKey, &MemberResult) + Send + 'static,
    ) -> MemberResult {
        let began = Instant::now();
        let deadline = caller.deadline.into();
        let time_left = caller.deadline.saturating_duration_since(began);
        let has_fair_share = time_left >= timeouts::entitlements_silence(self.timeout);
        let token = caller.token.bytes;
        let is_suspect = is_suspect(token, is_known);
        let bytes = if is_suspect { token.len() as u32 } else { 0 };
        let permit = self.suspect_token_bytes.clone().acquire_many_owned(bytes);
        let permit = timeout_at(deadline, permit).await;
        let permit = permit.map_err(|_| Error::EntitlementsBusy)?;

        let span = Span::for_dependency("entitlements");
        let request = GroupsRequest::for_caller(caller, &span)?;
        let this = self.clone();
        let call = |callers| async move {
            let _permit = permit;
            this.call(&request, is_known, callers).await
        };
        let calls = &self.queue(is_known).calls;
        let waited_for_check = || {
            let check = self.signature_check.as_ref();
            check.is_some_and(|it| it.may_have_delayed(caller.token, began))
        };
        match timeout_at(deadline, calls.share_with_callers(key, call, store)).await {
            Ok(Ok(result)) => {
                span.end(is_definitive(&result));
                result
            }
            Err(_) if !has_fair_share => Err(Error::OutOfTime),
            Err(_) if waited_for_check() => Err(Error::EntitlementsBeingTested),
            Err(_) if !is_suspect && self.seems_down_since(began) => {
                self.health.set_down(&"no response within SIDECAR_TIMEOUT");
                Err(Error::EntitlementsUnavailable)
            }
            Ok(Err(Overloaded)) | Err(_) => Err(Error::EntitlementsBusy),
        }
    }

    /// Half of the slots are reserved for requests. Refreshes are allowed even while Entitlements
    /// is down, because no other background call would detect its recovery.
    pub fn has_capacity_for_refresh(&self) -> bool {
        self.known_tokens.calls.in_flight() < MAX_RUNNING_PER_QUEUE / 2
    }

    /// Looks up a known token in the background. Returns whether it got a definitive result in
    /// time.
    pub async fn refresh(
        self: &Arc<Self>,
        key: &LookupKey,
        request: GroupsRequest,
        store: impl FnOnce(LookupKey, &MemberResult) + Send + 'static,
    ) -> bool {
        let this = self.clone();
        let call = |callers| async move { this.call(&request, true, callers).await };
        let shared = self.known_tokens.calls.share_with_callers(key, call, store);
        matches!(timeout(self.timeout, shared).await, Ok(Ok(result)) if is_definitive(&result))
    }

    fn queue(&self, is_known: bool) -> &CallQueue {
        if is_known {
            &self.known_tokens
        } else {
            &self.unknown_tokens
        }
    }

    /// Returns a member only if Entitlements can be trusted with the token, so that no other
    /// response is ever cached.
    async fn call(
        &self,
        request: &GroupsRequest,
        is_known: bool,
        callers: Callers,
    ) -> MemberResult {
        let sent = Instant::now();
        let member = self.call_once(request, is_known, callers.clone()).await?;
        let Some(check) = &self.signature_check else {
            return Ok(member);
        };
        match Box::pin(check.confirm(&self.client, request, sent, member)).await? {
            Some(member) => Ok(member),
            None => self.call_once(request, is_known, callers).await,
        }
    }

    /// Makes one call once its queue has a free slot, and records what it shows about health.
    async fn call_once(
        &self,
        request: &GroupsRequest,
        is_known: bool,
        callers: Callers,
    ) -> MemberResult {
        let limiter = &self.queue(is_known).limiter;
        match limiter.run(callers, self.send(request, is_known)).await {
            Some(Ok(result)) => {
                *self.last_seen_up.lock() = Some(Instant::now());
                if !matches!(result, Err(Error::EntitlementsFailed(_))) {
                    self.health.call_succeeded();
                }
                result
            }
            Some(Err(outage)) => {
                self.health.call_failed(&outage);
                Err(Error::EntitlementsUnavailable)
            }
            None => Err(Error::EntitlementsBusy),
        }
    }

    async fn send(
        &self,
        request: &GroupsRequest,
        is_known: bool,
    ) -> Result<MemberResult, Unreachable> {
        match timeout(Fetcher::TIMEOUT, self.client.look_up(request, is_known)).await {
            Ok(outcome) => outcome,
            Err(_) if is_suspect(request.token(), is_known) => {
                Ok(Err(Error::EntitlementsFailed("did not respond".into())))
            }
            Err(_) => Err(Unreachable(format!(
                "no response in {:?}",
                Fetcher::TIMEOUT
            ))),
        }
    }

    /// A timeout shows an outage only if no other call got a response during the wait. Otherwise
    /// Entitlements may just be overloaded.
    fn seems_down_since(&self, began: Instant) -> bool {
        self.last_seen_up.lock().is_none_or(|time| time < began)
    }
}

/// Whether the token is unknown, and also very long or malformed. An unauthenticated caller could
/// have crafted it to stall Entitlements, so a timeout on it does not count as an outage.
fn is_suspect(token: &[u8], is_known: bool) -> bool {
    !is_known && !is_ordinary(token)
}

/// Whether the token was accepted or rejected, as opposed to the lookup failing.
fn is_definitive(result: &MemberResult) -> bool {
    matches!(
        result,
        Ok(_) | Err(Error::BadToken(_) | Error::NotInPartition)
    )
}
