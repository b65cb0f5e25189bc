//! Asks Entitlements about one token in one partition.

use std::{
    borrow::Cow,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, StatusCode, header::AUTHORIZATION};
use serde::Deserialize;
use tokio::sync::Semaphore;

use super::{
    BadToken, Caller, Error, PARTITION_HEADER,
    claims::{Jwt, unix_now},
    token::Digest,
};
use crate::{
    bounded::{self, Cache},
    config,
    ops::{CORRELATION_ID, Dependency},
    outbound::{Fetcher, Outbound, Unreachable},
    record::{Partition, UserId},
    task::Flights,
};

const REMEMBERED_BYTES: u64 = 12 << 20;
/// The most groups that a user can have come to some 3 MB.
const MAX_ANSWER_BYTES: usize = 16 << 20;
const CALLS_AT_ONCE: usize = 64;
const CALLS_WAITING: usize = 512;

/// All that is kept of an answer.
#[derive(Clone)]
pub struct Member {
    pub user: Option<UserId>,
    pub is_admin: bool,
    pub may_read: bool,
}

type Question = (Digest, Partition);

pub struct Entitlements {
    client: Arc<Client>,
    /// Holds no refusals, so a flood of bad tokens evicts nothing.
    remembered: Arc<Cache<Question, (Member, Instant)>>,
    calls: Flights<Question, Result<Member, Error>>,
}

struct Client {
    config: config::Entitlements,
    fetcher: Fetcher,
    turns: Semaphore,
    health: Arc<Dependency>,
}

impl Entitlements {
    pub fn new(
        config: &config::Entitlements,
        outbound: &Outbound,
        health: Arc<Dependency>,
    ) -> Self {
        let heap_bytes = |(_, partition): &Question, (member, _): &(Member, Instant)| {
            partition.as_str().len() + member.user.as_ref().map_or(0, |user| user.as_str().len())
        };
        Self {
            client: Arc::new(Client {
                config: config.clone(),
                fetcher: Fetcher::new(outbound),
                turns: Semaphore::new(CALLS_AT_ONCE),
                health,
            }),
            remembered: Arc::new(bounded::cache(REMEMBERED_BYTES, heap_bytes)),
            calls: Flights::new(config.cache_time, CALLS_WAITING),
        }
    }

    pub(super) fn restricts_readers(&self) -> bool {
        !self.client.config.reader_groups.is_empty()
    }

    pub async fn member(&self, caller: Caller<'_>) -> Result<Member, Error> {
        let question = (caller.token.digest, caller.partition.clone());
        match self.remembered.get(&question) {
            Some((member, good_until)) if Instant::now() < good_until => Ok(member),
            _ => Box::pin(self.ask(question, caller)).await,
        }
    }

    async fn ask(&self, question: Question, caller: Caller<'_>) -> Result<Member, Error> {
        let mut headers = HeaderMap::new();
        headers.insert(AUTHORIZATION, caller.token.to_header()?);
        let partition = HeaderValue::from_str(caller.partition.as_str());
        headers.insert(
            PARTITION_HEADER,
            partition.expect("a partition id is a valid header value"),
        );
        headers.insert(CORRELATION_ID, caller.correlation_id.clone());

        // An unverified expiry is safe to use here, as it can only shorten the time.
        let expiry = Jwt::parse(caller.token).ok().and_then(|jwt| jwt.expiry());
        let cache_time = self.client.config.cache_time.as_secs_f64();
        let seconds = expiry.map_or(cache_time, |expiry| {
            (expiry - unix_now()).clamp(0.0, cache_time)
        });
        let good_until = Instant::now() + Duration::from_secs_f64(seconds);

        let (client, remembered) = (self.client.clone(), self.remembered.clone());
        let keep = move |question, answer: &Result<Member, Error>| {
            if let Ok(member) = answer {
                remembered.insert(question, (member.clone(), good_until));
            }
        };
        let shared = self
            .calls
            .share(&question, async move { client.call(headers).await }, keep);
        match tokio::time::timeout_at(caller.deadline.into(), shared).await {
            Ok(Ok(answer)) => return answer,
            Ok(Err(overloaded)) => self.client.health.set_down(&overloaded),
            Err(_) => self
                .client
                .health
                .set_down(&"no answer within SIDECAR_TIMEOUT"),
        }
        Err(Error::EntitlementsUnavailable)
    }
}

impl Client {
    async fn call(self: Arc<Self>, headers: HeaderMap) -> Result<Member, Error> {
        match Fetcher::within_timeout(self.exchange(headers)).await {
            Ok(verdict) => {
                self.health.call_succeeded();
                verdict
            }
            Err(error) => {
                self.health.call_failed(&error);
                Err(Error::EntitlementsUnavailable)
            }
        }
    }

    async fn exchange(
        self: &Arc<Self>,
        headers: HeaderMap,
    ) -> Result<Result<Member, Error>, Unreachable> {
        let _turn = self.turns.acquire().await;
        let url = self.config.groups_url();
        let (head, body) = self.fetcher.get(&url, headers).await?.into_parts();
        // Even a refusal is read to its end, so that the connection can be used again.
        let answer = self.fetcher.read(body, MAX_ANSWER_BYTES).await;
        match head.status {
            StatusCode::OK => {
                let client = self.clone();
                let member = answer?.parse(move |bytes| client.member_in(bytes)).await;
                member.map(Ok).ok_or_else(|| {
                    Unreachable(format!("{url} did not answer with a list of groups"))
                })
            }
            StatusCode::UNAUTHORIZED => Ok(Err(BadToken::Unvouched.into())),
            StatusCode::FORBIDDEN => Ok(Err(Error::NotInPartition)),
            status => Err(Unreachable(format!("{url} answered {status}"))),
        }
    }

    fn member_in(&self, answer: &[u8]) -> Option<Member> {
        #[derive(Deserialize)]
        struct Groups<'a> {
            #[serde(rename = "memberEmail", default)]
            email: serde_json::Value,
            #[serde(borrow)]
            groups: Vec<Group<'a>>,
        }
        #[derive(Deserialize)]
        struct Group<'a> {
            name: Option<Cow<'a, str>>,
        }
        let answer: Groups = serde_json::from_slice(answer).ok()?;
        let in_any = |wanted: &[String]| {
            let mut names = answer
                .groups
                .iter()
                .filter_map(|group| group.name.as_deref());
            names.any(|name| wanted.iter().any(|wanted| wanted == name))
        };
        let (is_admin, readers) = (
            in_any(&self.config.admin_groups),
            &self.config.reader_groups,
        );
        let email = answer
            .email
            .as_str()
            .filter(|email| !email.trim().is_empty());
        Some(Member {
            user: email.and_then(|email| UserId::new(email).ok()),
            is_admin,
            may_read: is_admin || readers.is_empty() || in_any(readers),
        })
    }
}
