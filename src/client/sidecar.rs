//! A blocking HTTP client for the sidecar's admin routes, and the Policy Service's behind it.

use std::{
    io::{self, Read},
    time::Duration,
};

use anyhow::{Context, anyhow};
use bytes::{Buf, Bytes};
use http::{HeaderName, Method, Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use indicatif::ProgressBar;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tokio::{runtime::Runtime, time::timeout};

use super::{error::ClientError, list, token::Token};
use crate::{
    config,
    outbound::{Fetcher, Outbound},
    record::{Override, Partition},
    task::new_runtime,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A batch on DynamoDB has forty steps, and each may take all of `SIDECAR_TIMEOUT`.
const READ_TIMEOUT: Duration = Duration::from_secs(120);
/// A batch's 422 can name a thousand attributes.
const MAX_RESPONSE_BYTES: u64 = 16 << 20;
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'@');

pub struct SidecarClient {
    config: config::Client,
    token: Token,
    reason: Option<String>,
    fetcher: Fetcher,
    runtime: Runtime,
}

pub enum WriteCondition {
    None,
    /// The record must have this `ETag`, which may be given with or without its quotes.
    IfMatch(String),
    IfAbsent,
}

/// The response to a GET or a PATCH.
#[derive(Deserialize, Serialize)]
pub struct FetchedRecord {
    pub user_detail: Box<RawValue>,
    pub ttl: u64,
    /// The current and future overrides. Only the response to a GET has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub overrides: Vec<Override>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub effective: Option<Box<RawValue>>,
    /// The `ETag` header, which a sidecar before 0.2 does not send.
    #[serde(skip_deserializing)]
    pub etag: Option<String>,
}

/// The response to a PUT or a DELETE.
#[derive(Deserialize, Serialize)]
pub struct Confirmation {
    pub detail: String,
    /// A DELETE adds `overrides_remaining` unless it is 0. It is `null` if they could not be counted.
    #[serde(flatten)]
    pub other_fields: serde_json::Map<String, serde_json::Value>,
}

#[derive(Deserialize)]
struct BatchCounts {
    written: usize,
}

impl SidecarClient {
    pub fn new(config: config::Client) -> anyhow::Result<Self> {
        let runtime = new_runtime(1)?;
        let outbound = Outbound::new(&config.outgoing, CONNECT_TIMEOUT, None)?;
        let fetcher = runtime.block_on(async { Fetcher::new(&outbound) });
        Ok(Self {
            token: Token::open(&config.token)?,
            reason: None,
            config,
            fetcher,
            runtime,
        })
    }

    /// Every write then carries this reason, for its audit lines.
    pub fn with_reason(self, reason: Option<String>) -> Self {
        Self { reason, ..self }
    }

    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    pub fn partition(&self) -> &Partition {
        &self.config.partition
    }

    pub fn get(&self, user: &str) -> anyhow::Result<FetchedRecord> {
        self.read_record(self.send(Method::GET, &user_path(user), None, "")?)
    }

    /// Like [`Self::get`], but a user with no record is not an error.
    pub fn find(&self, user: &str) -> anyhow::Result<Option<FetchedRecord>> {
        match self.send(Method::GET, &user_path(user), None, "") {
            Err(ClientError::NoRecord(_)) => Ok(None),
            response => self.read_record(response?).map(Some),
        }
    }

    pub fn put(
        &self,
        user: &str,
        body: &str,
        condition: &WriteCondition,
    ) -> anyhow::Result<Confirmation> {
        Ok(self.read_json(self.send(Method::PUT, &user_path(user), condition.header(), body)?)?)
    }

    pub fn patch(
        &self,
        user: &str,
        body: &str,
        condition: &WriteCondition,
    ) -> anyhow::Result<FetchedRecord> {
        self.read_record(self.send(Method::PATCH, &user_path(user), condition.header(), body)?)
    }

    pub fn delete(&self, user: &str, condition: &WriteCondition) -> anyhow::Result<Confirmation> {
        Ok(self.read_json(self.send(
            Method::DELETE,
            &user_path(user),
            condition.header(),
            "",
        )?)?)
    }

    /// Returns the number of records written.
    pub(super) fn batch(&self, body: &str, is_dry_run: bool) -> Result<usize, ClientError> {
        let query = if is_dry_run { "?dry_run=true" } else { "" };
        let path = format!("users{query}");
        let response = self.send(Method::POST, &path, None, body)?;
        Ok(self.read_json::<BatchCounts>(response)?.written)
    }

    /// Calls `on_entry` for each entry, and returns their number. `on_entry` may be slow.
    pub fn list(
        &self,
        progress: ProgressBar,
        mut on_entry: impl FnMut(&RawValue) -> anyhow::Result<()>,
    ) -> anyhow::Result<usize> {
        let response = self.send(Method::GET, "users", None, "")?;
        list::read(self.body_reader(response), "users", progress, &mut on_entry)
    }

    /// Lists the modules that OPA has loaded. The Policy Service passes on OPA's own list.
    pub fn list_policies<T: DeserializeOwned>(&self) -> anyhow::Result<Vec<T>> {
        #[derive(Deserialize)]
        struct Policies<T> {
            result: Vec<T>,
        }
        let body = self.read_body(self.send(Method::GET, "policies", None, "")?)?;
        let list = serde_json::from_slice::<Policies<T>>(&body);
        Ok(list
            .context("the response is not a list of modules")?
            .result)
    }

    /// Creates or replaces one of the partition's modules in the Policy Service.
    pub fn upload_policy(&self, name: &str, source: &str) -> anyhow::Result<()> {
        let file = format!("{}.rego", utf8_percent_encode(name, ESCAPED_IN_PATH));
        let path = format!("policies/osdu/partition/{}/{file}", self.partition());
        let boundary = format!("{:032x}", fastrand::u128(..));
        let content_type = format!("multipart/form-data; boundary={boundary}");
        let body = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"{file}\"\r\n\
            Content-Type: text/plain\r\n\r\n{source}\r\n--{boundary}--\r\n"
        );
        self.send(
            Method::PUT,
            &path,
            Some((header::CONTENT_TYPE, content_type)),
            &body,
        )?;
        Ok(())
    }

    /// Returns the sidecar's JSON Schema for attributes, if it has one.
    pub fn schema(&self) -> anyhow::Result<Option<serde_json::Value>> {
        match self.get_if_served("users/schema")? {
            Some(response) => Ok(self.read_json(response)?),
            None => Ok(None),
        }
    }

    /// Returns `None` for a 404, and for a route that the sidecar lacks. It passes such a request on
    /// to the Policy Service, and names itself in the response's `Via`.
    pub(super) fn get_if_served(
        &self,
        path: &str,
    ) -> Result<Option<Response<Incoming>>, ClientError> {
        let response = match self.send(Method::GET, path, None, "") {
            Err(ClientError::NotFound(_)) => return Ok(None),
            response => response?,
        };
        let mut hops = response.headers().get_all(header::VIA).iter();
        let is_proxied = hops.any(|it| it.to_str().is_ok_and(|it| it.contains(" policy-sidecar-")));
        Ok((!is_proxied).then_some(response))
    }

    /// Sends a request. Any status but 200, 201 and 202 is an error.
    pub(super) fn send(
        &self,
        method: Method,
        path: &str,
        extra_header: Option<(HeaderName, String)>,
        body: &str,
    ) -> Result<Response<Incoming>, ClientError> {
        let attempt = |authorization: &str| {
            let config::Client { url, partition, .. } = &self.config;
            let mut request = Request::builder()
                .method(&method)
                .uri(format!("{url}api/policy/v1/{path}"))
                .header(header::AUTHORIZATION, authorization)
                .header("data-partition-id", partition.as_str());
            if let Some((name, value)) = &extra_header {
                request = request.header(name, value);
            }
            if let Some(reason) = self.reason().filter(|_| method != Method::GET) {
                request = request.header("x-change-reason", reason.as_bytes());
            }
            let request = request
                .body(Bytes::copy_from_slice(body.as_bytes()))
                .context(
                    "the token or --if-match has a character that is not allowed in a header",
                )?;
            self.runtime
                .block_on(async { timeout(READ_TIMEOUT, self.fetcher.send(request)).await })
                .map_err(|_| ClientError::no_response(url, "timed out after two minutes"))?
                .map_err(|error| ClientError::no_response(url, error))
        };
        let mut authorization = format!("Bearer {}", self.token.current());
        let mut response = attempt(&authorization)?;
        // A 401 changed nothing, so a write may be sent again too.
        if response.status() == StatusCode::UNAUTHORIZED && self.token.refresh()? {
            authorization = format!("Bearer {}", self.token.current());
            response = attempt(&authorization)?;
        }
        let status = response.status();
        if matches!(status.as_u16(), 200..=202) {
            return Ok(response);
        }
        let body = self.read_body(response).unwrap_or_default();
        // A gateway's error page may echo the request's headers.
        let body = String::from_utf8_lossy(&body).replace(&authorization, "Bearer …");
        Err(ClientError::from_response(status, &body))
    }

    fn read_record(&self, response: Response<Incoming>) -> anyhow::Result<FetchedRecord> {
        let etag = response.headers().get(header::ETAG);
        Ok(FetchedRecord {
            etag: etag.and_then(|tag| Some(tag.to_str().ok()?.into())),
            ..self.read_json(response)?
        })
    }

    pub(super) fn read_json<T: DeserializeOwned>(
        &self,
        response: Response<Incoming>,
    ) -> Result<T, ClientError> {
        let bytes = self
            .read_body(response)
            .map_err(|error| ClientError::no_response(&self.config.url, error))?;
        serde_json::from_slice(&bytes)
            .map_err(|_| anyhow!("the response is not from a sidecar; check --url").into())
    }

    fn read_body(&self, response: Response<Incoming>) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.body_reader(response)
            .take(MAX_RESPONSE_BYTES)
            .read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub(super) fn body_reader(&self, response: Response<Incoming>) -> impl Read {
        BlockingBody {
            body: response.into_body(),
            unread: Bytes::new(),
            runtime: &self.runtime,
        }
    }
}

pub(super) fn user_path(user: &str) -> String {
    format!("user/{}", utf8_percent_encode(user, ESCAPED_IN_PATH))
}

impl WriteCondition {
    fn header(&self) -> Option<(HeaderName, String)> {
        match self {
            Self::None => None,
            Self::IfAbsent => Some((header::IF_NONE_MATCH, "*".into())),
            Self::IfMatch(tag) if tag == "*" || tag.contains('"') => {
                Some((header::IF_MATCH, tag.clone()))
            }
            // A shell removes the quotes of a pasted tag.
            Self::IfMatch(tag) => Some((header::IF_MATCH, format!("\"{tag}\""))),
        }
    }
}

/// Adapts a response body to [`Read`], by running the runtime until the next frame arrives.
struct BlockingBody<'a> {
    body: Incoming,
    unread: Bytes,
    runtime: &'a Runtime,
}

impl Read for BlockingBody<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let next = async { timeout(READ_TIMEOUT, self.body.frame()).await };
            let Some(frame) = self.runtime.block_on(next)? else {
                return Ok(0);
            };
            self.unread = frame
                .map_err(io::Error::other)?
                .into_data()
                .unwrap_or_default();
        }
        (&mut self.unread).reader().read(buffer)
    }
}
