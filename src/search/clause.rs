//! Evaluates `SIDECAR_SEARCH_RULE`, which gives the filter clause for one caller in one partition.

use serde_json::Value;

use super::opa::{Opa, OpaError, RuleInput};
use crate::{config::SearchRule, text::escape_unicode};

/// The parts of a `bool` query that hold clauses. `mustNot` is a deprecated alias.
const BOOL_PARTS: [&str; 5] = ["must", "filter", "should", "must_not", "mustNot"];
/// The other keys under which a query holds queries, as in `nested`, `dis_max` and `boosting`.
const OTHER_PARTS: [&str; 5] = ["query", "queries", "positive", "negative", "organic"];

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
    /// `cause` is left out of the message, as it names keys that may come from an attribute.
    #[error("OPA's rule {rule} is undefined, as `visible` is not valid for the caller")]
    InvalidVisible { rule: String, cause: String },
    #[error("OPA's rule {0} is not an object that holds one Elasticsearch query")]
    NotAQuery(String),
    #[error("OPA's rule {0} is nested over 127 levels deep, or has a number that is out of range")]
    Unreadable(String),
    #[error(
        "OPA's rule {0} is refused: it has an empty `should` or a `bool` with no clauses, which Elasticsearch reads as matching everything; use `terms` for a list that may be empty, `match_none` to match nothing, or `visible` in place of a hand-written clause"
    )]
    EmptyBool(String),
}

/// An Elasticsearch query from OPA. It has no `Debug`, because it may contain attribute values.
pub struct Clause {
    json: String,
    query_type: String,
}

impl Clause {
    pub async fn evaluate(
        opa: &Opa,
        rule: &SearchRule,
        input: RuleInput<'_>,
    ) -> Result<Self, ClauseError> {
        let name = || input.full_name(rule.as_str());
        if let Some(json) = opa.evaluate(rule.as_str(), input, &[]).await? {
            return Self::new(json.get(), name);
        }
        if let Some(cause) = opa.attribute_lookup_error(input).await {
            return Err(ClauseError::LookupFailed(name(), cause));
        }
        let visible_error = sibling_rule(rule, "visible_error");
        Err(match opa.message(&visible_error, input).await {
            Some(cause) => ClauseError::InvalidVisible {
                rule: name(),
                cause,
            },
            None => ClauseError::Undefined(name()),
        })
    }

    pub fn new(json: &str, rule: impl Fn() -> String) -> Result<Self, ClauseError> {
        let query: Value =
            serde_json::from_str(json).map_err(|_| ClauseError::Unreadable(rule()))?;
        // A query has exactly one key. This refuses `{}`, which some rules give when their lookup fails.
        let entries = query.as_object().filter(|entries| entries.len() == 1);
        let query_type = entries.and_then(|entries| entries.keys().next().cloned());
        let query_type = query_type.ok_or_else(|| ClauseError::NotAQuery(rule()))?;
        if has_empty_bool(&query, true) {
            return Err(ClauseError::EmptyBool(rule()));
        }
        // Search decodes the reply in its locale's charset, which may turn anything else into `?`.
        // OPA's own text is escaped, not the parsed query, so that numbers keep every digit.
        let json = escape_unicode(json, |c| !c.is_ascii());
        Ok(Self { json, query_type })
    }

    pub(super) fn as_json(&self) -> &str {
        &self.json
    }

    /// Returns the query's only key, such as `match_all` or `term`.
    pub fn query_type(&self) -> &str {
        &self.query_type
    }
}

/// Returns the path of the rule `name` in the package of `rule`.
pub fn sibling_rule(rule: &SearchRule, name: &str) -> String {
    match rule.as_str().rsplit_once('.') {
        Some((package, _)) => format!("{package}.{name}"),
        None => name.into(),
    }
}

/// `is_query` says whether a query belongs at this place. Anywhere else, `bool` is a field's name.
fn has_empty_bool(value: &Value, is_query: bool) -> bool {
    match value {
        Value::Array(items) => items.iter().any(|item| has_empty_bool(item, is_query)),
        Value::Object(entries) => entries.iter().any(|(key, value)| {
            let key = key.as_str();
            let holds_queries = BOOL_PARTS.contains(&key) || OTHER_PARTS.contains(&key);
            (is_query && key == "bool" && lacks_clauses(value))
                || has_empty_bool(value, holds_queries)
        }),
        _ => false,
    }
}

fn lacks_clauses(bool_query: &Value) -> bool {
    let is_empty = |part: &Value| match part {
        Value::Array(clauses) => clauses.is_empty(),
        Value::Object(clause) => clause.is_empty(),
        other => other.is_null(),
    };
    bool_query.get("should").is_some_and(is_empty)
        || BOOL_PARTS.iter().all(|part| is_empty(&bool_query[part]))
}
