//! Looks up a token's user and groups in OSDU's Entitlements service.
//!
//! This file caches the results, and refreshes those in use. On a miss, `calls` shares and limits
//! the calls, and `client` makes the HTTP request. `signature_check` decides whether the response
//! to a JWT can be believed.

mod calls;
mod client;
mod signature_check;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use self::{
    calls::{LookupKey, SharedCalls},
    client::{GroupsRequest, MemberResult},
};
pub use self::{client::Member, signature_check::SignatureCheck};
use super::{
    error::{BadToken, Error},
    jwt::{Jwt, unix_now},
    screening,
    token::{Caller, Token},
};
use crate::{
    cache::{self, Cache},
    config,
    ops::{CacheCounts, Dependency, Span},
    outbound::Outbound,
    task::{Refresher, Validity},
};

const CACHE_BYTES: u64 = 12 << 20;
/// This is low because each scheduled refresh holds a whole token.
const MAX_SCHEDULED_REFRESHES: usize = 256;

type MemberCache = Cache<LookupKey, (Member, Validity)>;

pub struct Entitlements {
    calls: Arc<SharedCalls>,
    /// Only tokens that Entitlements accepted get an entry, so a flood of bad ones evicts nothing.
    /// An expired entry still marks its token as known.
    cache: Arc<MemberCache>,
    refresher: Arc<Refresher<LookupKey>>,
    cache_time: Duration,
    restricts_readers: bool,
    checks_signatures: bool,
    counts: CacheCounts,
}

impl Entitlements {
    pub fn new(
        config: &config::Entitlements,
        outbound: &Outbound,
        health: Arc<Dependency>,
        counts: CacheCounts,
        signature_check: Option<Arc<SignatureCheck>>,
    ) -> Self {
        let heap_bytes = |(_, partition): &LookupKey, (member, _): &(Member, Validity)| {
            partition.as_str().len()
                + member.roles.heap_bytes()
                + member.user.as_ref().map_or(0, |user| user.as_str().len())
        };
        Self {
            checks_signatures: signature_check.is_some(),
            calls: Arc::new(SharedCalls::new(config, outbound, health, signature_check)),
            cache: Arc::new(cache::bounded(CACHE_BYTES, heap_bytes)),
            refresher: Refresher::new(MAX_SCHEDULED_REFRESHES, counts.refreshes.clone()),
            cache_time: config.cache_time,
            restricts_readers: !config.reader_groups.is_empty(),
            counts,
        }
    }

    /// Whether users need a group to read their own record.
    pub(super) fn restricts_readers(&self) -> bool {
        self.restricts_readers
    }

    /// `is_verified` says whether the sidecar has already verified the token's signature.
    pub async fn member(&self, caller: Caller<'_>, is_verified: bool) -> MemberResult {
        let key = (caller.token.digest, caller.partition.clone());
        let now = Instant::now();
        match self.cache.get(&key) {
            Some((member, validity)) if validity.is_valid(now) => {
                self.counts.hits.inc();
                // An entry with a shorter TTL expires with its token, so it cannot be extended.
                if validity.ttl == self.cache_time && validity.is_due_for_refresh(now) {
                    self.schedule_refresh(&key, validity, caller);
                }
                Ok(member)
            }
            expired => {
                if !is_verified {
                    self.screen(caller.token)?;
                }
                self.counts.misses.inc();
                let store = self.cache_writer(caller.token).start_ttl();
                let is_known = is_verified || expired.is_some();
                Box::pin(self.calls.look_up(&key, caller, is_known, store)).await
            }
        }
    }

    fn screen(&self, token: &Token) -> Result<(), BadToken> {
        if self.checks_signatures {
            screening::check_spelling(token)?;
        }
        screening::check_jwt(token)
    }

    fn schedule_refresh(&self, key: &LookupKey, validity: Validity, caller: Caller) {
        self.refresher.schedule(key, validity, || {
            let calls = self.calls.clone();
            let has_capacity = move || calls.has_capacity_for_refresh();
            let calls = self.calls.clone();
            let key = key.clone();
            let writer = self.cache_writer(caller.token);
            let request = GroupsRequest::for_caller(caller, &Span::NONE);
            let refresh = async move {
                let Ok(request) = request else { return true };
                Box::pin(calls.refresh(&key, request, writer.start_ttl())).await
            };
            (has_capacity, refresh)
        });
    }

    fn cache_writer(&self, token: &Token) -> CacheWriter {
        CacheWriter {
            cache: self.cache.clone(),
            cache_time: self.cache_time,
            token_expiry: Jwt::parse(token).ok().and_then(|jwt| jwt.claims.expiry()),
        }
    }
}

/// Updates the cache with the result of one call.
struct CacheWriter {
    cache: Arc<MemberCache>,
    cache_time: Duration,
    /// This may be unverified, which is safe because it can only shorten the TTL.
    token_expiry: Option<f64>,
}

impl CacheWriter {
    /// Returns the function that stores the result. The TTL counts from now, when the call starts,
    /// so a slow response cannot make an entry outlive the cache time.
    fn start_ttl(self) -> impl FnOnce(LookupKey, &MemberResult) + Send + 'static {
        let began = Instant::now();
        let ttl = self
            .token_expiry
            .and_then(|expiry| Duration::try_from_secs_f64((expiry - unix_now()).max(0.0)).ok())
            .map_or(self.cache_time, |left| left.min(self.cache_time));
        move |key, result| match result {
            Ok(member) => self
                .cache
                .insert(key, (member.clone(), Validity { began, ttl })),
            Err(Error::BadToken(_)) => drop(self.cache.remove(&key)),
            // The entry is expired instead of removed, so that the token stays known.
            Err(Error::NotInPartition) => {
                if let Some((member, _)) = self.cache.peek(&key) {
                    let ttl = Duration::ZERO;
                    self.cache.insert(key, (member, Validity { began, ttl }));
                }
            }
            Err(_) => {}
        }
    }
}
