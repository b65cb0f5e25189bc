//! The validation error for a request body, which becomes an item of a 422 response.

use serde::Serialize;
use serde_json::Value;

/// A validation error in FastAPI's format, which clients of the Policy Service expect.
#[derive(Debug, Serialize, thiserror::Error)]
#[error("{msg}")]
pub struct Problem {
    /// The path to the invalid value: `"body"`, followed by keys and array indexes.
    pub loc: Vec<Value>,
    pub msg: String,
    #[serde(rename = "type")]
    pub kind: &'static str,
}

impl Problem {
    pub fn new(kind: &'static str, msg: impl ToString) -> Self {
        Self {
            loc: vec!["body".into()],
            msg: msg.to_string(),
            kind,
        }
    }

    pub(super) fn missing(field: &str) -> Self {
        Self::new("missing", format_args!("{field} is required")).within(field)
    }

    /// Adds the enclosing key or index to the front of the path, as the error is passed outwards.
    pub(super) fn within(mut self, step: impl Into<Value>) -> Self {
        self.loc.insert(1, step.into());
        self
    }
}
