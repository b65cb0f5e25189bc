//! Sends `GET /groups` to Entitlements, and tells an outage from a failure that the token caused.
//!
//! An unauthenticated caller chooses the token, and must not be able to make Entitlements look
//! down. So when a request with an unknown or unusual token fails, probe requests with made-up
//! tokens decide what the cause was.

use std::{iter::repeat_with, sync::Arc};

use http::{HeaderMap, HeaderValue, StatusCode, header::AUTHORIZATION};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{
    auth::{
        error::{BadToken, Error},
        json,
        roles::Roles,
        token::{Caller, PARTITION_HEADER, is_ordinary, is_token_byte},
    },
    config,
    ops::{CORRELATION_ID, Span},
    outbound::{Fetcher, Outbound, Unreachable},
    record::{Partition, UserId},
};

/// The response for a user with the most groups that OSDU allows is about 3 MB.
const MAX_RESPONSE_BYTES: usize = 16 << 20;
const BEARER: &[u8] = b"Bearer ";

/// A token's user, and their rights in one partition.
#[derive(Clone)]
pub struct Member {
    /// This is `None` if the response has no `memberEmail` that is a valid user id.
    pub user: Option<UserId>,
    pub roles: Roles,
    pub may_read: bool,
}

pub type MemberResult = Result<Member, Error>;

pub(super) struct GroupsClient {
    config: Arc<config::Entitlements>,
    fetcher: Fetcher,
    /// The partition of the last successful lookup. Probes use it, because the caller's partition
    /// may be what makes a request fail.
    working_partition: Mutex<Option<Partition>>,
}

/// A request that got neither a list of groups, nor a 401 or 403.
struct RequestFailure {
    /// This is `None` if there was no response, or its body was unusable.
    status: Option<StatusCode>,
    cause: Unreachable,
}

impl From<Unreachable> for RequestFailure {
    fn from(cause: Unreachable) -> Self {
        Self {
            status: None,
            cause,
        }
    }
}

impl GroupsClient {
    pub fn new(config: &config::Entitlements, outbound: &Outbound) -> Self {
        Self {
            config: Arc::new(config.clone()),
            fetcher: Fetcher::new(outbound),
            working_partition: Mutex::default(),
        }
    }

    /// The outer error is an outage, and the inner one concerns only this token. `is_known` says
    /// whether the token's signature was verified, or Entitlements has accepted the token before.
    pub async fn look_up(
        &self,
        request: &GroupsRequest,
        is_known: bool,
    ) -> Result<MemberResult, Unreachable> {
        let failure = match self.send(request).await {
            Ok(result) => {
                if result.is_ok() {
                    *self.working_partition.lock() = Some(request.partition.clone());
                }
                return Ok(result);
            }
            Err(failure) => failure,
        };
        // An ordinary token cannot cause these failures. A probe could mislead here, because a
        // gateway may reject it with 401 while Entitlements behind the gateway is down.
        let is_outage = failure
            .status
            .is_none_or(|it| it.as_u16() > 500 || it == 429);
        if (is_known || is_outage) && is_ordinary(request.token()) {
            return Err(failure.cause);
        }
        Box::pin(self.classify_failure(request, failure)).await
    }

    /// Sends one request, with a timeout, and does not look for the cause of a failure.
    pub async fn look_up_once(&self, request: &GroupsRequest) -> Result<MemberResult, Unreachable> {
        Fetcher::with_timeout(async { self.send(request).await.map_err(|it| it.cause) }).await
    }

    /// The failure counts as an outage unless the token is shown to be its cause, or Entitlements
    /// still rejects a request without a token in the normal way.
    async fn classify_failure(
        &self,
        request: &GroupsRequest,
        failure: RequestFailure,
    ) -> Result<MemberResult, Unreachable> {
        if !is_ordinary(request.token()) && self.is_caused_by_token(request, &failure).await {
            return Ok(Err(BadToken::Unprocessable.into()));
        }
        let url = self.config.groups_url();
        let without_token = self.fetcher.get(&url, HeaderMap::new()).await;
        if !without_token.is_ok_and(|it| matches!(it.status().as_u16(), 400 | 401 | 403)) {
            return Err(failure.cause);
        }
        let symptom = match failure.status {
            Some(status) => format!("returned {status}"),
            None => "did not respond".into(),
        };
        Ok(Err(Error::EntitlementsFailed(symptom)))
    }

    async fn is_caused_by_token(&self, request: &GroupsRequest, failure: &RequestFailure) -> bool {
        let partition = self.working_partition.lock().clone();
        let partition = partition.unwrap_or_else(|| request.partition.clone());
        let probe = GroupsRequest::probe(partition.clone());
        if failure.status.is_some_and(means_bad_request) {
            return self.send(&probe).await.is_ok();
        }
        // A 5xx or a reset needs more proof: a token of the same shape must fail while a short one
        // does not. Sending each twice, in this order, also rules out an outage that has just ended
        // and a load balancer that alternates between a live server and a dead one.
        let Some(same_shape) = request.probe_of_same_shape(partition) else {
            return false;
        };
        self.send(&same_shape).await.is_err()
            && self.send(&probe).await.is_ok()
            && self.send(&probe).await.is_ok()
            && self.send(&same_shape).await.is_err()
    }

    async fn send(&self, request: &GroupsRequest) -> Result<MemberResult, RequestFailure> {
        let url = self.config.groups_url();
        let response = self.fetcher.get(&url, request.headers()).await?;
        let status = response.status();
        // Even an error's body is read to its end, so that the connection can be reused.
        let body = self
            .fetcher
            .read(response.into_body(), MAX_RESPONSE_BYTES)
            .await;
        match status {
            StatusCode::OK => {
                let config = self.config.clone();
                let member = body?.parse(move |it| parse_member(it, &config)).await;
                let cause = || Unreachable(format!("{url} did not return a list of groups"));
                Ok(Ok(member.ok_or_else(cause)?))
            }
            StatusCode::UNAUTHORIZED => Ok(Err(BadToken::RejectedByEntitlements.into())),
            StatusCode::FORBIDDEN => Ok(Err(Error::NotInPartition)),
            _ => Err(RequestFailure {
                status: Some(status),
                cause: Unreachable(format!("{url} returned {status}")),
            }),
        }
    }
}

/// Whether the status says that the request's content is at fault. The excluded 4xx statuses are
/// about the route, a proxy or the server's load.
fn means_bad_request(status: StatusCode) -> bool {
    status.is_client_error()
        && !matches!(status.as_u16(), 404 | 405 | 407..=410 | 421 | 423..=426 | 429 | 499)
}

#[derive(Clone)]
pub(super) struct GroupsRequest {
    authorization: HeaderValue,
    partition: Partition,
    /// These carry the correlation id and the trace context.
    tracing_headers: HeaderMap,
}

impl GroupsRequest {
    pub fn for_caller(caller: Caller, span: &Span) -> Result<Self, BadToken> {
        let correlation_id = caller.correlation_id.clone();
        let mut tracing_headers = HeaderMap::from_iter([(CORRELATION_ID, correlation_id)]);
        span.inject_headers(&mut tracing_headers);
        Ok(Self {
            authorization: caller.token.to_header()?,
            partition: caller.partition.clone(),
            tracing_headers,
        })
    }

    /// Builds a request with a short made-up token, to which a working Entitlements returns 401.
    fn probe(partition: Partition) -> Self {
        let correlation_id = HeaderValue::from_static("policy-sidecar-probe");
        Self {
            authorization: HeaderValue::from_static("Bearer policy-sidecar-probe"),
            partition,
            tracing_headers: HeaderMap::from_iter([(CORRELATION_ID, correlation_id)]),
        }
    }

    /// Builds a probe whose token keeps only this token's length and non-standard bytes.
    fn probe_of_same_shape(&self, partition: Partition) -> Option<Self> {
        let mask = |&byte: &u8| if is_token_byte(byte) { b'x' } else { byte };
        let header = BEARER.iter().copied().chain(self.token().iter().map(mask));
        Some(Self {
            authorization: header.collect::<Vec<_>>().try_into().ok()?,
            ..Self::probe(partition)
        })
    }

    /// Builds the same request, with another letter at `position` in the token. The letter is
    /// random, so that the caller cannot have it complete a word that a firewall blocks.
    pub fn with_changed_byte(&self, position: usize) -> Option<Self> {
        let mut header = self.authorization.as_bytes().to_vec();
        let byte = header.get_mut(BEARER.len() + position)?;
        *byte = repeat_with(|| fastrand::alphabetic() as u8).find(|new| new != byte)?;
        let mut authorization = HeaderValue::try_from(header).ok()?;
        authorization.set_sensitive(true);
        Some(Self {
            authorization,
            ..self.clone()
        })
    }

    pub fn token(&self) -> &[u8] {
        &self.authorization.as_bytes()[BEARER.len()..]
    }

    fn headers(&self) -> HeaderMap {
        let partition = HeaderValue::from_str(self.partition.as_str());
        let partition = partition.expect("a partition id is a valid header value");
        let mut headers = self.tracing_headers.clone();
        headers.insert(AUTHORIZATION, self.authorization.clone());
        headers.insert(PARTITION_HEADER, partition);
        headers
    }
}

#[derive(Deserialize)]
struct GroupsResponse<'a> {
    #[serde(rename = "memberEmail", borrow)]
    email: Option<&'a RawValue>,
    groups: Vec<EntitlementsGroup>,
}

#[derive(Deserialize)]
struct EntitlementsGroup {
    name: Option<String>,
}

fn parse_member(body: &[u8], config: &config::Entitlements) -> Option<Member> {
    let response: GroupsResponse = serde_json::from_slice(body).ok()?;
    let is_in = |wanted: &String| {
        response
            .groups
            .iter()
            .any(|it| it.name.as_ref() == Some(wanted))
    };
    let roles = Roles::new(config, is_in);
    let email = response.email.and_then(json::read::<String>);
    let email = email.filter(|email| !email.trim().is_empty());
    Some(Member {
        user: email.and_then(|email| UserId::new(&email).ok()),
        may_read: roles.is_admin
            || config.reader_groups.is_empty()
            || config.reader_groups.iter().any(is_in),
        roles,
    })
}
