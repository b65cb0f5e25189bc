//! Builds the replies that the sidecar makes itself.

use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body_util::{Either, Full};
use serde_json::json;

use crate::{proxy::Download, record::Record};

pub type Body = Either<Full<Bytes>, Download>;
pub type Reply = Response<Body>;

const JSON: HeaderValue = HeaderValue::from_static("application/json");

pub fn with_type(status: StatusCode, content_type: HeaderValue, body: impl Into<Bytes>) -> Reply {
    build(status, HeaderMap::with_capacity(4), content_type, body)
}

fn build(
    status: StatusCode,
    mut headers: HeaderMap,
    content_type: HeaderValue,
    body: impl Into<Bytes>,
) -> Reply {
    headers.clear();
    headers.insert(header::CONTENT_TYPE, content_type);
    headers.insert(
        header::CACHE_CONTROL,
        const { HeaderValue::from_static("no-store") },
    );
    let mut reply = Response::new(Either::Left(Full::new(body.into())));
    *reply.status_mut() = status;
    *reply.headers_mut() = headers;
    reply
}

pub fn json(status: StatusCode, body: impl Into<Bytes>) -> Reply {
    with_type(status, JSON, body)
}

pub fn detail(status: StatusCode, detail: &str) -> Reply {
    json(status, json!({"detail": detail}).to_string())
}

/// Takes the request's headers for their memory, which hyper then reuses for the next request.
pub(super) fn record(record: &Record, now: Instant, spent: HeaderMap) -> Reply {
    let mut digits = itoa::Buffer::new();
    let ttl = digits.format(record.seconds_left(now));
    build(
        StatusCode::OK,
        spent,
        JSON,
        [
            r#"{"user_detail":"#,
            record.attributes.as_json(),
            r#","ttl":"#,
            ttl,
            "}",
        ]
        .concat(),
    )
}
