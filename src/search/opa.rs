//! Has the pod's OPA evaluate one of a partition's rules in full.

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

const MAX_ANSWER_BYTES: usize = 1 << 20;
const CALLS_AT_ONCE: usize = 64;
const MAX_FAILURE_CHARS: usize = 300;

#[derive(Debug, thiserror::Error)]
pub enum OpaError {
    #[error("OPA does not answer: {0}")]
    Silent(String),
    #[error("OPA gave no decision: {0}")]
    Refused(String),
    /// OPA's own message is left out, as it may quote a value.
    #[error("OPA's rule {rule} failed with {code}")]
    Evaluation { rule: String, code: String },
}

impl From<Unreachable> for OpaError {
    fn from(error: Unreachable) -> Self {
        Self::Silent(error.0)
    }
}

/// Who asks, and where.
#[derive(Clone, Copy)]
pub struct RuleInput<'a> {
    pub partition: &'a Partition,
    pub token: &'a str,
}

impl RuleInput<'_> {
    /// A partition id holds nothing that a Rego string would need to escape.
    pub fn full_name(&self, rule: &str) -> String {
        format!("data.osdu.partition[\"{}\"].{rule}", self.partition)
    }
}

pub struct Opa {
    url: Uri,
    fetcher: Fetcher,
    turns: Semaphore,
    timeout: Duration,
    health: Arc<Dependency>,
}

impl Opa {
    pub fn new(url: &Uri, outbound: &Outbound, health: Arc<Dependency>) -> Self {
        Self {
            url: url.clone(),
            fetcher: Fetcher::new(outbound),
            turns: Semaphore::new(CALLS_AT_ONCE),
            timeout: timeouts::opa_evaluation(outbound.timeout),
            health,
        }
    }

    /// `None` if the rule is undefined. The input is the question, with the fields of `more` on top.
    pub async fn evaluate(
        &self,
        rule: &str,
        question: RuleInput<'_>,
        more: &[(&str, Value)],
    ) -> Result<Option<Box<RawValue>>, OpaError> {
        let mut input = Map::new();
        input.insert("token".into(), question.token.into());
        input.insert("datapartitionid".into(), question.partition.as_str().into());
        input.extend(
            more.iter()
                .map(|(name, value)| ((*name).into(), value.clone())),
        );

        let late = |_| OpaError::Silent(format!("no answer in {:?}", self.timeout));
        let answer = tokio::time::timeout(self.timeout, self.ask(rule, question, input)).await;
        let answer = answer.map_err(late).flatten();
        match &answer {
            Ok(_) | Err(OpaError::Evaluation { .. }) => self.health.call_succeeded(),
            Err(OpaError::Silent(cause) | OpaError::Refused(cause)) => {
                self.health.call_failed(cause)
            }
        }
        answer
    }

    /// Why the partition's helper cannot look the caller up, if that is so and it says why.
    pub async fn lookup_failure(&self, question: RuleInput<'_>) -> Option<String> {
        let failure = self.evaluate("userattributes.failure", question, &[]).await;
        let failure: String = serde_json::from_str(failure.ok()??.get()).ok()?;
        // It quotes whichever server the helper called.
        let failure = failure.replace(question.token, "[token]");
        let printable = failure.chars().filter(|c| !c.is_control());
        Some(printable.take(MAX_FAILURE_CHARS).collect())
    }

    async fn ask(
        &self,
        rule: &str,
        question: RuleInput<'_>,
        input: Map<String, Value>,
    ) -> Result<Option<Box<RawValue>>, OpaError> {
        let partition = question.partition.as_str();
        let name = || question.full_name(rule);
        if fits_in_a_path(partition) {
            let path = format!("data/osdu/partition/{partition}/{}", rule.replace('.', "/"));
            return self.post(&path, json!({"input": input}), name).await;
        }
        let query = json!({"query": format!("value := {}", name()), "input": input});
        let bindings = self.post("query", query, name).await?;
        let bindings: Option<Vec<Fields>> =
            bindings.and_then(|bindings| serde_json::from_str(bindings.get()).ok());
        Ok(bindings.and_then(|mut bindings| bindings.pop()?.remove("value")))
    }

    /// Returns the answer's `result`.
    async fn post(
        &self,
        path: &str,
        body: Value,
        rule: impl Fn() -> String,
    ) -> Result<Option<Box<RawValue>>, OpaError> {
        let _turn = self.turns.acquire().await;
        let url = format!("{}v1/{path}", self.url).parse();
        let url = url.map_err(|_| OpaError::Refused("the rule's name is too long".into()))?;
        let (span, mut headers) = (Span::for_dependency("opa"), HeaderMap::new());
        span.inject_headers(&mut headers);
        let (head, body) = self.fetcher.post(&url, headers, &body).await?.into_parts();
        span.end_with_status(head.status);
        let answer = self.fetcher.read(body, MAX_ANSWER_BYTES).await;
        let answer = answer.map_err(|error| OpaError::Refused(error.0))?;
        let fields: Option<Fields> = serde_json::from_slice(&answer.bytes).ok();
        match (head.status, fields, error_code(&answer.bytes)) {
            (StatusCode::OK, Some(mut fields), _) => Ok(fields.remove("result")),
            (StatusCode::OK, None, _) => {
                Err(OpaError::Refused("its reply is not OPA's JSON".into()))
            }
            (_, _, Some(code)) => Err(OpaError::Evaluation { rule: rule(), code }),
            (status, ..) => Err(OpaError::Refused(format!("it answered {status}"))),
        }
    }
}

type Fields = HashMap<String, Box<RawValue>>;

/// In a path, OPA takes digits for an array's index, and dots alone for a step up.
fn fits_in_a_path(partition: &str) -> bool {
    partition.parse::<i64>().is_err() && !matches!(partition, "." | "..")
}

/// Such as `eval_conflict_error`.
fn error_code(answer: &[u8]) -> Option<String> {
    let answer: Value = serde_json::from_slice(answer).ok()?;
    let code = answer["errors"][0]["code"].as_str()?;
    let is_a_name = code.bytes().all(|b| b.is_ascii_lowercase() || b == b'_');
    is_a_name.then(|| code.into())
}
