//! Explains why a request to the sidecar failed, with the server's own message where it sent one.

use std::fmt::Display;

use http::{StatusCode, Uri};
use serde::Deserialize;
use serde_json::Value;

use crate::ops::escaped;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("422: {}", .0.iter().map(|error| error.describe(1)).collect::<Vec<_>>().join("; "))]
    Invalid(Vec<FieldError>),
    /// The user has no record. A 404 with no such code means a wrong address.
    #[error("{0}")]
    NoRecord(String),
    #[error("{0}")]
    NoOverride(String),
    #[error("{0}")]
    NotFound(String),
    /// A retry may succeed.
    #[error("{0}")]
    Transient(String),
    /// A smaller request may succeed.
    #[error("{0}")]
    TooLarge(String),
    /// A gateway refused either the size of the request, or its sender.
    #[error("{0}")]
    MaybeTooLarge(String),
    #[error(transparent)]
    Other(#[from] anyhow::Error),
}

/// One item of a 422 response's `detail`.
#[derive(Debug, Deserialize)]
pub struct FieldError {
    /// The path to the field, such as `["body", "users", 3, "ttl"]`.
    pub loc: Vec<Value>,
    msg: String,
}

#[derive(Deserialize)]
struct ErrorBody<T> {
    detail: T,
}

impl ClientError {
    pub(super) fn from_response(status: StatusCode, body: &str) -> Self {
        if let (422, Ok(ErrorBody { detail })) = (status.as_u16(), serde_json::from_str(body)) {
            return Self::Invalid(detail);
        }
        let detail = serde_json::from_str::<ErrorBody<String>>(body).map(|body| body.detail);
        let text = match detail.as_deref() {
            // These are FastAPI's messages, so the request has reached the Policy Service instead.
            Ok("Not Found" | "Method Not Allowed") => format!(
                "{status}: the server has no such route; check that --url, and any gateway's route, lead to a sidecar of 0.2 or later"
            ),
            // The client spells each path correctly, so only an earlier release or a gateway causes this.
            Ok(detail) if detail.starts_with("the path is an irregular spelling") => format!(
                "{status}: the sidecar has no such route; upgrade it to a release with overrides, or check that no gateway rewrites the path"
            ),
            Ok(detail) => format!("{}: {}", status.as_u16(), escaped(detail)),
            Err(_) if status.is_redirection() => format!(
                "{status}: the response is a redirect, which is not followed; check --url, and that it does not lead to a login page"
            ),
            Err(_) if status == StatusCode::PAYLOAD_TOO_LARGE => format!(
                "{status}: a gateway in front of the sidecar refused the request; raise its limit on request bodies"
            ),
            Err(_) if has_markup(body) => format!(
                "{status}: the response is a web page, which is not from a sidecar; check --url, and the gateway's log"
            ),
            Err(_) => {
                let start = format!("{body:.200}");
                let start = escaped(start.trim());
                format!("{status}: the response is not from a sidecar: {start}")
            }
        };
        let fields: Value = serde_json::from_str(body).unwrap_or_default();
        match status.as_u16() {
            404 if fields["code"] == "no_record" => Self::NoRecord(text),
            404 if fields["code"] == "no_override" => Self::NoOverride(text),
            404 => Self::NotFound(text),
            408 | 429 | 502..=504 => Self::Transient(text),
            413 => Self::TooLarge(text),
            // Web application firewalls also refuse a large body with these statuses.
            400 | 403 if detail.is_err() => Self::MaybeTooLarge(text),
            _ => Self::Other(anyhow::Error::msg(text)),
        }
    }

    pub(super) fn no_response(url: &Uri, cause: impl Display) -> Self {
        let cause = cause.to_string();
        let advice = if cause.contains("no trusted CA") {
            "; name a private CA with --ca-file"
        } else if cause.contains("invalid HTTP version") {
            "; the server may expect https://"
        } else {
            ""
        };
        let cause = escaped(&cause);
        Self::Transient(format!("no response from {url}: {cause}{advice}"))
    }
}

fn has_markup(body: &str) -> bool {
    let mut after_brackets = body.split('<').skip(1);
    after_brackets
        .any(|tag| tag.starts_with(|c: char| c.is_ascii_alphabetic() || "!?/".contains(c)))
}

impl FieldError {
    /// Returns `path.to.field: message`, without the first `skipped` steps of the path.
    pub(super) fn describe(&self, skipped: usize) -> String {
        let step = |step: &Value| step.as_str().map_or_else(|| step.to_string(), Into::into);
        let path: Vec<_> = self.loc.iter().skip(skipped).map(step).collect();
        if path.is_empty() {
            return escaped(&self.msg).into();
        }
        escaped(&format!("{:.200}: {:.500}", path.join("."), self.msg)).into()
    }
}
