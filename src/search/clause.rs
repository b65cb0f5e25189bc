//! Evaluates `SIDECAR_SEARCH_RULE`, which gives the filter clause for one caller in one partition.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::opa::{Opa, OpaError, RuleInput};
use crate::config::SearchRule;

/// These messages never contain a token or a clause, because they are logged.
#[derive(Debug, thiserror::Error)]
pub enum ClauseError {
    #[error(transparent)]
    Opa(#[from] OpaError),
    #[error(
        "OPA's rule {0} is undefined: it, or a module that it needs, is missing or wrong; `policy-sidecar check --token-file` says which"
    )]
    Undefined(String),
    #[error("OPA's rule {0} is undefined, as the caller's record could not be looked up: {1}")]
    LookupFailed(String, String),
    #[error("OPA's rule {0} is not an object that holds one Elasticsearch query")]
    NotAQuery(String),
}

/// An Elasticsearch query from OPA. It has no `Debug`, because it may contain attribute values.
pub struct Clause {
    json: Box<RawValue>,
    query_type: String,
}

impl Clause {
    pub async fn evaluate(
        opa: &Opa,
        rule: &SearchRule,
        input: RuleInput<'_>,
    ) -> Result<Self, ClauseError> {
        let name = || input.full_name(rule.as_str());
        match opa.evaluate(rule.as_str(), input, &[]).await? {
            Some(json) => Self::new(json).ok_or_else(|| ClauseError::NotAQuery(name())),
            None => Err(match opa.attribute_lookup_error(input).await {
                Some(cause) => ClauseError::LookupFailed(name(), cause),
                None => ClauseError::Undefined(name()),
            }),
        }
    }

    /// A query has exactly one key. This refuses `{}`, which some rules give when their lookup fails.
    fn new(json: Box<RawValue>) -> Option<Self> {
        let mut keys: BTreeMap<String, IgnoredAny> = serde_json::from_str(json.get()).ok()?;
        let (query_type, _) = keys.pop_first().filter(|_| keys.is_empty())?;
        Some(Self { json, query_type })
    }

    pub(super) fn as_json(&self) -> &str {
        self.json.get()
    }

    /// Returns the query's only key, such as `match_all` or `term`.
    pub fn query_type(&self) -> &str {
        &self.query_type
    }
}
