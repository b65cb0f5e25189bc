//! Remembers Entitlements' answers, and renews those in use.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    calls::{Calls, Question},
    client::Verdict,
    inquiry::Inquiry,
    member::Member,
};
use crate::{
    auth::{caller::Caller, claims::unix_now, error::Error, jwt::Jwt, token::Token},
    cache::{self, Cache},
    config,
    ops::{CacheCounts, Dependency, Span},
    outbound::Outbound,
    task::{Refresher, Validity},
};

const REMEMBERED_BYTES: u64 = 12 << 20;
/// Each holds a token.
const MAX_RENEWALS_BOOKED: usize = 256;

pub struct Entitlements {
    calls: Arc<Calls>,
    /// Holds no refusals, so a flood of bad tokens evicts nothing.
    remembered: Arc<Cache<Question, (Member, Validity)>>,
    refresher: Arc<Refresher<Question>>,
    cache_time: Duration,
    restricts_readers: bool,
    counts: CacheCounts,
}

impl Entitlements {
    pub fn new(
        config: &config::Entitlements,
        outbound: &Outbound,
        health: Arc<Dependency>,
        counts: CacheCounts,
    ) -> Self {
        let heap_bytes = |(_, partition): &Question, (member, _): &(Member, Validity)| {
            partition.as_str().len() + member.user.as_ref().map_or(0, |user| user.as_str().len())
        };
        Self {
            calls: Arc::new(Calls::new(config, outbound, health)),
            remembered: Arc::new(cache::bounded(REMEMBERED_BYTES, heap_bytes)),
            refresher: Refresher::new(MAX_RENEWALS_BOOKED, counts.refreshes.clone()),
            cache_time: config.cache_time,
            restricts_readers: !config.reader_groups.is_empty(),
            counts,
        }
    }

    pub(in crate::auth) fn restricts_readers(&self) -> bool {
        self.restricts_readers
    }

    /// `is_verified` says that the token's signature has been checked here.
    pub async fn member(&self, caller: Caller<'_>, is_verified: bool) -> Verdict {
        let (question, now) = (
            (caller.token.digest, caller.partition.clone()),
            Instant::now(),
        );
        match self.remembered.get(&question) {
            Some((member, validity)) if validity.is_valid(now) => {
                self.counts.hits.inc();
                // A shorter one ends with its token.
                if validity.ttl == self.cache_time && validity.is_due_for_refresh(now) {
                    self.renew(&question, validity, caller);
                }
                Ok(member)
            }
            earlier => {
                self.counts.misses.inc();
                let keep = self.keeper(caller.token).asking_now();
                let is_known = is_verified || earlier.is_some();
                Box::pin(self.calls.ask(&question, caller, is_known, keep)).await
            }
        }
    }

    fn renew(&self, question: &Question, validity: Validity, caller: Caller) {
        self.refresher.schedule(question, validity, || {
            let calls = self.calls.clone();
            let can_spare = move || calls.can_spare_one();
            let (calls, keeper) = (self.calls.clone(), self.keeper(caller.token));
            let (question, inquiry) = (question.clone(), Inquiry::of(caller, &Span::NONE));
            let renew = async move {
                let Ok(inquiry) = inquiry else { return true };
                Box::pin(calls.ask_again(&question, inquiry, keeper.asking_now())).await
            };
            (can_spare, renew)
        });
    }

    fn keeper(&self, token: &Token) -> Keeper {
        Keeper {
            remembered: self.remembered.clone(),
            cache_time: self.cache_time,
            expiry: Jwt::parse(token).ok().and_then(|jwt| jwt.claims.expiry()),
        }
    }
}

/// Stores the answer about one token.
struct Keeper {
    remembered: Arc<Cache<Question, (Member, Validity)>>,
    cache_time: Duration,
    /// It is unverified, which is safe here, as it can only shorten the time.
    expiry: Option<f64>,
}

impl Keeper {
    fn asking_now(self) -> impl FnOnce(Question, &Verdict) + Send + 'static {
        let began = Instant::now();
        let left = self.expiry.map(|expiry| (expiry - unix_now()).max(0.0));
        let left = left.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let ttl = left.map_or(self.cache_time, |left| left.min(self.cache_time));
        move |question, verdict| match verdict {
            Ok(member) => self
                .remembered
                .insert(question, (member.clone(), Validity { began, ttl })),
            Err(Error::BadToken(_)) => drop(self.remembered.remove(&question)),
            // The answer ends, and the token is still known.
            Err(Error::NotInPartition) => {
                if let Some((member, _)) = self.remembered.peek(&question) {
                    let ttl = Duration::ZERO;
                    self.remembered
                        .insert(question, (member, Validity { began, ttl }));
                }
            }
            Err(_) => {}
        }
    }
}
