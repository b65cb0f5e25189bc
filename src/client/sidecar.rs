//! An admin's calls to a sidecar. Each blocks until it is answered.

use std::{
    io::{self, Read},
    time::Duration,
};

use anyhow::{Context, anyhow};
use bytes::{Buf, Bytes};
use http::{HeaderName, Method, Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::{runtime::Runtime, time::timeout};

use super::{list, refusal::Refusal, token_file::TokenFile};
use crate::{
    config,
    outbound::{Fetcher, Outbound},
    task::new_runtime,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A batch on DynamoDB has forty steps, and each may take all of `SIDECAR_TIMEOUT`.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(120);
/// A batch's 422 can name a thousand attributes.
const MAX_REPLY_BYTES: u64 = 16 << 20;
const IN_A_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'@');

pub struct Sidecar {
    config: config::Client,
    token: TokenFile,
    fetcher: Fetcher,
    runtime: Runtime,
}

pub enum Condition {
    None,
    /// An `ETag`, with or without its quotes.
    Matches(String),
    IsAbsent,
}

/// A record as GET and PATCH give it.
#[derive(Deserialize, Serialize)]
pub struct Found {
    pub user_detail: Box<RawValue>,
    pub ttl: u64,
    /// A sidecar before 0.2 gives none.
    #[serde(skip_deserializing)]
    pub etag: Option<String>,
}

/// What PUT and DELETE give.
#[derive(Deserialize, Serialize)]
pub struct Done {
    pub detail: String,
}

#[derive(Deserialize)]
struct Counts {
    written: usize,
}

impl Sidecar {
    pub fn new(config: config::Client) -> anyhow::Result<Self> {
        let runtime = new_runtime(1)?;
        let outbound = Outbound::new(&config.outgoing, CONNECT_TIMEOUT, None)?;
        let fetcher = runtime.block_on(async { Fetcher::new(&outbound) });
        Ok(Self {
            token: TokenFile::open(&config.token_file)?,
            config,
            fetcher,
            runtime,
        })
    }

    pub fn get(&self, user: &str) -> anyhow::Result<Found> {
        self.found(self.send(Method::GET, &path_of(user), &Condition::None, "")?)
    }

    pub fn put(&self, user: &str, body: &str, condition: &Condition) -> anyhow::Result<Done> {
        Ok(self.parsed(self.send(Method::PUT, &path_of(user), condition, body)?)?)
    }

    pub fn patch(&self, user: &str, body: &str, condition: &Condition) -> anyhow::Result<Found> {
        self.found(self.send(Method::PATCH, &path_of(user), condition, body)?)
    }

    pub fn delete(&self, user: &str, condition: &Condition) -> anyhow::Result<Done> {
        Ok(self.parsed(self.send(Method::DELETE, &path_of(user), condition, "")?)?)
    }

    /// Returns how many were written.
    pub(super) fn batch(&self, body: &str, is_dry_run: bool) -> Result<usize, Refusal> {
        let path = if is_dry_run {
            "users?dry_run=true"
        } else {
            "users"
        };
        let reply = self.send(Method::POST, path, &Condition::None, body)?;
        Ok(self.parsed::<Counts>(reply)?.written)
    }

    /// Gives each entry to `take` as it arrives, and returns their number.
    pub fn list(
        &self,
        mut take: impl FnMut(&RawValue) -> anyhow::Result<()>,
    ) -> anyhow::Result<usize> {
        let reply = self.send(Method::GET, "users", &Condition::None, "")?;
        list::read(self.download(reply), &mut take)
    }

    fn found(&self, reply: Response<Incoming>) -> anyhow::Result<Found> {
        let etag = reply.headers().get(header::ETAG);
        let etag = etag.and_then(|tag| Some(tag.to_str().ok()?.into()));
        Ok(Found {
            etag,
            ..self.parsed(reply)?
        })
    }

    /// Only a 2xx comes back.
    fn send(
        &self,
        method: Method,
        path: &str,
        condition: &Condition,
        body: &str,
    ) -> Result<Response<Incoming>, Refusal> {
        let config::Client { url, partition, .. } = &self.config;
        let token = self.token.current();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{url}api/policy/v1/{path}"))
            .header(header::AUTHORIZATION, format!("Bearer {token}"))
            .header("data-partition-id", partition.as_str());
        if let Some((name, value)) = condition.header() {
            request = request.header(name, value);
        }
        let request = request.body(Bytes::copy_from_slice(body.as_bytes()));
        let request =
            request.context("the token or the ETag has a character that no header can hold")?;
        let sent = async { timeout(SILENCE_TIMEOUT, self.fetcher.send(request)).await };
        let reply = match self.runtime.block_on(sent) {
            Ok(reply) => reply.map_err(|error| Refusal::unanswered(url, error))?,
            Err(_) => {
                return Err(Refusal::unanswered(
                    url,
                    "it has been silent for two minutes",
                ));
            }
        };
        match reply.status() {
            StatusCode::OK | StatusCode::CREATED => Ok(reply),
            status => {
                let body = self.whole(reply).unwrap_or_default();
                // A gateway may repeat the request.
                let body =
                    String::from_utf8_lossy(&body).replace(&format!("Bearer {token}"), "Bearer …");
                Err(Refusal::of(status, &body))
            }
        }
    }

    fn parsed<T: for<'a> Deserialize<'a>>(&self, reply: Response<Incoming>) -> Result<T, Refusal> {
        let bytes = self
            .whole(reply)
            .map_err(|error| Refusal::unanswered(&self.config.url, error))?;
        Ok(serde_json::from_slice(&bytes)
            .map_err(|_| anyhow!("the answer is not a sidecar's; check --url"))?)
    }

    fn whole(&self, reply: Response<Incoming>) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.download(reply)
            .take(MAX_REPLY_BYTES)
            .read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn download(&self, reply: Response<Incoming>) -> Download<'_> {
        Download {
            body: reply.into_body(),
            unread: Bytes::new(),
            runtime: &self.runtime,
        }
    }
}

fn path_of(user: &str) -> String {
    format!("user/{}", utf8_percent_encode(user, IN_A_SEGMENT))
}

impl Condition {
    fn header(&self) -> Option<(HeaderName, String)> {
        match self {
            Self::None => None,
            Self::IsAbsent => Some((header::IF_NONE_MATCH, "*".into())),
            Self::Matches(tag) if tag == "*" || tag.contains('"') => {
                Some((header::IF_MATCH, tag.clone()))
            }
            // A shell takes the quotes off.
            Self::Matches(tag) => Some((header::IF_MATCH, format!("\"{tag}\""))),
        }
    }
}

struct Download<'a> {
    body: Incoming,
    unread: Bytes,
    runtime: &'a Runtime,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let next = async { timeout(SILENCE_TIMEOUT, self.body.frame()).await };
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
