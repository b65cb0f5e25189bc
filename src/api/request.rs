//! Reads the parts of a request that several routes need: its partitions and its body.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::{error::ApiError, handler::Peer};
use crate::{
    auth::PARTITION_HEADER,
    ops::RequestIds,
    record::{Partition, Problem},
    text,
};

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PARTITIONS: usize = 8;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// A request's client, its ids for the log, and its arrival time.
#[derive(Clone)]
pub(super) struct RequestContext {
    pub peer: Peer,
    pub ids: RequestIds,
    pub received: Instant,
}

/// Reads a `data-partition-id` header that must name exactly one partition.
pub(super) fn single_partition(headers: &HeaderMap) -> Result<Partition, ApiError> {
    let ids = partition_header(headers).filter(|ids| !ids.as_bytes().contains(&b','));
    Ok(to_str_or_empty(ids.ok_or(ApiError::NotOnePartition)?).parse()?)
}

/// Reads a `data-partition-id` header such as `opendes,common`. The result is never empty.
pub(super) fn partition_list(headers: &HeaderMap) -> Result<Vec<Partition>, ApiError> {
    partition_header(headers)
        .map(|ids| to_str_or_empty(ids).split(','))
        .filter(|ids| ids.clone().count() <= MAX_PARTITIONS)
        .ok_or(ApiError::NotAPartitionList)?
        .map(|id| Ok(id.trim().parse()?))
        .collect()
}

/// Returns `None` if the header is missing or repeated.
fn partition_header(headers: &HeaderMap) -> Option<&HeaderValue> {
    let mut values = headers.get_all(PARTITION_HEADER).iter();
    values.next().filter(|_| values.next().is_none())
}

fn to_str_or_empty(value: &HeaderValue) -> &str {
    value.to_str().unwrap_or_default()
}

/// Reads a whole body, which must be at most `max_bytes` long and arrive within [`BODY_TIMEOUT`].
pub async fn read_body(mut body: Incoming, max_bytes: usize) -> Result<Bytes, ApiError> {
    // Refusing before the first read keeps a client that sent `Expect: 100-continue` from uploading.
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(ApiError::BodyTooLarge(max_bytes));
    }
    let read = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| ApiError::BodyBroken)?;
            let data = frame.into_data().unwrap_or_default();
            if bytes.len() + data.len() > max_bytes {
                return Err(ApiError::BodyTooLarge(max_bytes));
            }
            bytes.extend_from_slice(&data);
        }
        Ok(bytes.into())
    };
    tokio::time::timeout(BODY_TIMEOUT, read)
        .await
        .map_err(|_| ApiError::BodyTimedOut)?
}

/// Reads a body as text, in the charset that `Content-Type` names. The media type is not checked,
/// because curl labels every body as a form by default.
pub(super) async fn read_text(
    headers: &HeaderMap,
    body: Incoming,
    max_bytes: usize,
) -> Result<String, ApiError> {
    let bytes = read_body(body, max_bytes).await?;
    if bytes.starts_with(GZIP_MAGIC) {
        let message = "the body is gzip, not UTF-8; send it uncompressed";
        return Err(Problem::new("json_invalid", message).into());
    }
    let content_type = headers.get(header::CONTENT_TYPE).map(to_str_or_empty);
    let text = text::decode_declared(&bytes, content_type.and_then(charset))
        .map_err(|error| Problem::new("json_invalid", error))?;
    // Converting to UTF-8 can make a body longer, so the limit is checked again.
    if text.len() > max_bytes {
        return Err(ApiError::BodyTooLarge(max_bytes));
    }
    Ok(text.into_owned())
}

fn charset(content_type: &str) -> Option<&str> {
    let (_, value) = content_type
        .split(';')
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
    Some(value.trim_matches([' ', '"', '\''])).filter(|value| !value.is_empty())
}
