//! What Storage and Search would do for one user, as read from the values of the fixed modules.

use serde::{Deserialize, Serialize};
use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};

use crate::search::Clause;

/// A field, an operator and its strings.
pub(super) type Condition = (String, String, Vec<String>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allowed,
    Refused,
    /// The user is denied because the rule is not valid, or their record cannot be read.
    Failed,
}

impl Verdict {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Refused => "refused",
            Self::Failed => "failed",
        }
    }
}

#[derive(Serialize)]
pub struct Decision {
    pub verdict: Verdict,
    /// The message of Storage's error, unless the user is allowed.
    pub reason: Option<String>,
    /// The clause that the sidecar adds to the user's searches. Without one, they fail.
    pub filter: Option<Box<RawValue>>,
    /// Why the sidecar would refuse the clause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter_error: Option<String>,
    /// The reason, or for an allowed user which records they see.
    #[serde(skip)]
    pub summary: String,
}

#[derive(Deserialize)]
pub(super) struct ModuleValues {
    errors: Vec<Vec<StorageError>>,
    conditions: Vec<Condition>,
    visible_error: Vec<String>,
    clause: Vec<Value>,
}

#[derive(Deserialize)]
struct StorageError {
    code: Value,
    message: String,
}

impl Decision {
    /// Builds the same clause as `searchfilter` does, for valid conditions.
    pub(super) fn allowed_with(mut conditions: Vec<Condition>) -> Self {
        let queries = conditions.iter_mut().map(|(field, operator, values)| {
            values.sort_unstable();
            let terms = json!({"terms": {field.as_str(): values}});
            match operator.as_str() {
                "any_of" => terms,
                _ => json!({"bool": {"must_not": [terms]}}),
            }
        });
        let clause = json!({"bool": {"filter": queries.collect::<Value>()}});
        Self {
            verdict: Verdict::Allowed,
            reason: None,
            filter: to_raw_value(&clause).ok(),
            filter_error: None,
            summary: describe(conditions),
        }
    }
}

impl From<ModuleValues> for Decision {
    fn from(mut values: ModuleValues) -> Self {
        let clause = values.clause.pop().and_then(|it| to_raw_value(&it).ok());
        let check = |json: &RawValue| Clause::new(json.get(), || "searchfilter.clause".into());
        let checked = clause.as_deref().map(check);
        let (query_type, filter_error) = match &checked {
            Some(Ok(clause)) => (Some(clause.query_type()), None),
            Some(Err(error)) => (None, Some(error.to_string())),
            None => (None, None),
        };
        let filter = clause.filter(|_| filter_error.is_none());
        let (verdict, reason) = match values.errors.pop().map(|mut errors| errors.pop()) {
            Some(None) => (Verdict::Allowed, None),
            Some(Some(StorageError { code, message })) => {
                let is_fault = code != "403" || values.visible_error.contains(&message);
                let verdict = if is_fault {
                    Verdict::Failed
                } else {
                    Verdict::Refused
                };
                (verdict, Some(message))
            }
            // The by-record dataauthz has no verdict on a user, so Search's stands in for it.
            None => match query_type {
                Some("match_none") => (Verdict::Refused, Some("Search finds nothing".into())),
                Some(_) => (Verdict::Allowed, None),
                None => (Verdict::Failed, Some("Search has no filter".into())),
            },
        };
        let summary = reason.clone().unwrap_or_else(|| match &filter {
            None => "Search fails, because it has no valid filter".into(),
            Some(_) if query_type == Some("match_all") => "sees every record".into(),
            Some(_) if !values.conditions.is_empty() => describe(values.conditions),
            Some(filter) => format!("finds {filter}"),
        });
        Self {
            verdict,
            reason,
            filter,
            filter_error,
            summary,
        }
    }
}

fn describe(conditions: Vec<Condition>) -> String {
    let described = conditions.into_iter().map(|(field, operator, mut values)| {
        values.sort_unstable();
        format!(
            "{field} has {} {}",
            operator.replace('_', " "),
            json!(values)
        )
    });
    format!(
        "sees records whose {}",
        described.collect::<Vec<_>>().join(" and ")
    )
}
