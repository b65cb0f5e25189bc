//! A client that asks the pod's OPA for the value of one of a partition's Rego rules.

use std::{collections::HashMap, sync::Arc, time::Duration};

use http::{HeaderMap, StatusCode, Uri};
use serde_json::{Map, Value, json, value::RawValue};
use tokio::sync::Semaphore;

use crate::{
    ops::{Dependency, Span},
    outbound::{Fetcher, Outbound, Unreachable},
    record::Partition,
    timeouts,
};

const MAX_RESPONSE_BYTES: usize = 1 << 20;
const MAX_CONCURRENT_CALLS: usize = 64;
const MAX_MESSAGE_CHARS: usize = 600;

#[derive(Debug, thiserror::Error)]
pub enum OpaError {
    #[error("OPA does not answer: {0}")]
    Unreachable(String),
    #[error("OPA's response is unusable: {0}")]
    BadResponse(String),
    /// OPA's own message is left out, as it may quote a value.
    #[error("OPA's rule {rule} failed with {code}")]
    Evaluation { rule: String, code: String },
}

impl From<Unreachable> for OpaError {
    fn from(error: Unreachable) -> Self {
        Self::Unreachable(error.0)
    }
}

/// The caller and the partition for which a rule is evaluated.
#[derive(Clone, Copy)]
pub struct RuleInput<'a> {
    pub partition: &'a Partition,
    pub token: &'a str,
}

impl RuleInput<'_> {
    /// Returns the rule's Rego reference. A partition id has no character that needs escaping.
    pub fn full_name(&self, rule: &str) -> String {
        format!("data.osdu.partition[\"{}\"].{rule}", self.partition)
    }
}

pub struct Opa {
    url: Uri,
    fetcher: Fetcher,
    permits: Semaphore,
    timeout: Duration,
    health: Arc<Dependency>,
}

impl Opa {
    pub fn new(url: &Uri, outbound: &Outbound, health: Arc<Dependency>) -> Self {
        Self {
            url: url.clone(),
            fetcher: Fetcher::new(outbound),
            permits: Semaphore::new(MAX_CONCURRENT_CALLS),
            timeout: timeouts::opa_evaluation(outbound.timeout),
            health,
        }
    }

    /// Returns `None` if the rule is undefined. `extra_fields` are added to OPA's `input` document.
    pub async fn evaluate(
        &self,
        rule: &str,
        input: RuleInput<'_>,
        extra_fields: &[(&str, Value)],
    ) -> Result<Option<Box<RawValue>>, OpaError> {
        let mut document = Map::new();
        document.insert("token".into(), input.token.into());
        document.insert("datapartitionid".into(), input.partition.as_str().into());
        document.extend(
            extra_fields
                .iter()
                .map(|(name, value)| ((*name).into(), value.clone())),
        );

        let timed_out = |_| OpaError::Unreachable(format!("no answer in {:?}", self.timeout));
        let result = tokio::time::timeout(self.timeout, self.query(rule, input, document)).await;
        let result = result.map_err(timed_out).flatten();
        match &result {
            Ok(_) | Err(OpaError::Evaluation { .. }) => self.health.call_succeeded(),
            Err(OpaError::Unreachable(cause) | OpaError::BadResponse(cause)) => {
                self.health.call_failed(cause)
            }
        }
        result
    }

    /// Returns the reason that the partition's `userattributes` module gives for a failed lookup.
    pub async fn attribute_lookup_error(&self, input: RuleInput<'_>) -> Option<String> {
        self.message("userattributes.failure", input).await
    }

    /// Returns the value of a rule that explains a failure, if it is a string, made fit to show.
    pub async fn message(&self, rule: &str, input: RuleInput<'_>) -> Option<String> {
        let message = self.evaluate(rule, input, &[]).await;
        let message: String = serde_json::from_str(message.ok()??.get()).ok()?;
        // It may quote a response from another server, which may have echoed the token.
        let message = message.replace(input.token, "[token]");
        let printable = message.chars().filter(|c| !c.is_control());
        Some(printable.take(MAX_MESSAGE_CHARS).collect())
    }

    async fn query(
        &self,
        rule: &str,
        input: RuleInput<'_>,
        document: Map<String, Value>,
    ) -> Result<Option<Box<RawValue>>, OpaError> {
        let partition = input.partition.as_str();
        let name = || input.full_name(rule);
        if is_safe_in_url_path(partition) {
            let path = format!("data/osdu/partition/{partition}/{}", rule.replace('.', "/"));
            return self.post(&path, json!({"input": document}), name).await;
        }
        let query = json!({"query": format!("value := {}", name()), "input": document});
        let bindings = self.post("query", query, name).await?;
        let bindings: Option<Vec<JsonObject>> =
            bindings.and_then(|bindings| serde_json::from_str(bindings.get()).ok());
        Ok(bindings.and_then(|mut bindings| bindings.pop()?.remove("value")))
    }

    /// Returns the `result` field of OPA's response.
    async fn post(
        &self,
        path: &str,
        body: Value,
        rule: impl Fn() -> String,
    ) -> Result<Option<Box<RawValue>>, OpaError> {
        let _permit = self.permits.acquire().await;
        let url = format!("{}v1/{path}", self.url).parse();
        let url = url.map_err(|_| OpaError::BadResponse("the rule's name is too long".into()))?;
        let (span, mut headers) = (Span::for_dependency("opa"), HeaderMap::new());
        span.inject_headers(&mut headers);
        let (head, body) = self.fetcher.post(&url, headers, &body).await?.into_parts();
        span.end_with_status(head.status);
        let body = self.fetcher.read(body, MAX_RESPONSE_BYTES).await;
        let body = body.map_err(|error| OpaError::BadResponse(error.0))?;
        let fields: Option<JsonObject> = serde_json::from_slice(&body.bytes).ok();
        match (head.status, fields, error_code(&body.bytes)) {
            (StatusCode::OK, Some(mut fields), _) => Ok(fields.remove("result")),
            (StatusCode::OK, None, _) => {
                Err(OpaError::BadResponse("its reply is not OPA's JSON".into()))
            }
            (_, _, Some(code)) => Err(OpaError::Evaluation { rule: rule(), code }),
            (status, ..) => Err(OpaError::BadResponse(format!("it answered {status}"))),
        }
    }
}

type JsonObject = HashMap<String, Box<RawValue>>;

/// In a URL path, OPA reads a number as an array index, and `.` and `..` are normalised away.
fn is_safe_in_url_path(partition: &str) -> bool {
    partition.parse::<i64>().is_err() && !matches!(partition, "." | "..")
}

/// Returns the code of OPA's first error, such as `eval_conflict_error`.
fn error_code(body: &[u8]) -> Option<String> {
    let body: Value = serde_json::from_slice(body).ok()?;
    let code = body["errors"][0]["code"].as_str()?;
    let is_snake_case = code.bytes().all(|b| b.is_ascii_lowercase() || b == b'_');
    is_snake_case.then(|| code.into())
}
