//! The ids that link a request's log lines to those of other services.

use http::{HeaderMap, HeaderName, HeaderValue};

pub const CORRELATION_ID: HeaderName = HeaderName::from_static("correlation-id");

const MAX_CORRELATION_ID_BYTES: usize = 256;

#[derive(Clone)]
pub struct RequestIds {
    correlation: HeaderValue,
    trace: Option<Box<str>>,
}

impl RequestIds {
    /// Takes the ids from the request's headers. A correlation id is generated if there is none.
    pub fn from_headers(headers: &HeaderMap) -> Self {
        let (mut correlation, mut trace) = (None, None);
        // One pass over a few headers is cheaper than hashing five names.
        for (name, value) in headers {
            match name.as_str() {
                "correlation-id" if is_safe_to_log(value) => {
                    correlation = correlation.or(Some(value))
                }
                "traceparent" => trace = trace_id(value, 1).or(trace),
                "b3" | "x-b3-traceid" | "x-cloud-trace-context" => {
                    trace = trace.or(trace_id(value, 0))
                }
                _ => {}
            }
        }
        Self {
            correlation: correlation.cloned().unwrap_or_else(new_correlation_id),
            trace: trace.map(Box::from),
        }
    }

    pub fn correlation_id(&self) -> &str {
        self.correlation.to_str().unwrap_or_default()
    }

    pub fn correlation_header(&self) -> &HeaderValue {
        &self.correlation
    }

    pub fn into_correlation_header(self) -> HeaderValue {
        self.correlation
    }

    pub fn trace_id(&self) -> Option<&str> {
        self.trace.as_deref()
    }
}

fn is_safe_to_log(value: &HeaderValue) -> bool {
    (1..=MAX_CORRELATION_ID_BYTES).contains(&value.len()) && value.to_str().is_ok()
}

/// Extracts a hexadecimal trace id from the given field of a tracing header.
fn trace_id(value: &HeaderValue, field: usize) -> Option<&str> {
    let id = value.to_str().ok()?.split(['-', '/']).nth(field)?;
    (matches!(id.len(), 16 | 32) && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(id)
}

/// The id needs to be unique but not secret, so a fast non-cryptographic generator is enough.
fn new_correlation_id() -> HeaderValue {
    let id = uuid::Builder::from_random_bytes(fastrand::u128(..).to_ne_bytes()).into_uuid();
    HeaderValue::from_str(
        id.hyphenated()
            .encode_lower(&mut uuid::Uuid::encode_buffer()),
    )
    .expect("a UUID is a valid header value")
}
