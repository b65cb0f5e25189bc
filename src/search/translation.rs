//! Buffers the Policy Service's response to `/translate`, and adds filter clauses to its query.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, header::CONTENT_ENCODING};
use http_body_util::BodyExt;
use hyper::body::Body;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::clause::Clause;

const MAX_BYTES: usize = 8 << 20;
/// The memory for all of one listener's large responses, until their clients have read them.
const BUDGET_BYTES: usize = 32 << 20;
/// A response up to this size does not count against the budget, so it never waits for a large one.
const FREE_BYTES: usize = 32 << 10;

#[derive(Debug, thiserror::Error)]
pub enum TranslationError {
    #[error("the Policy Service's reply is over 8 MiB")]
    TooLarge,
    #[error("the Policy Service's reply broke off or stalled")]
    Broken,
    #[error(
        "the Policy Service's reply is compressed, although the request asked for no compression"
    )]
    Compressed,
    #[error("the Policy Service's reply is not a JSON object with one \"query\" object")]
    NoQuery,
    #[error("too many large replies from the Policy Service are being filtered at once")]
    Overloaded,
}

pub(super) struct TranslationReader {
    budget: Arc<Semaphore>,
    /// How long a response may wait for memory.
    timeout: Duration,
}

pub(super) struct Translation {
    buffer: Buffer,
    /// Where the query object is in the buffer.
    query: Range<usize>,
}

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Buffer {
    fn release_unused(&mut self) {
        self.bytes.shrink_to_fit();
        let reserved = self.permit.take();
        self.permit = reserved.and_then(|mut reserved| reserved.split(self.bytes.len()));
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl TranslationReader {
    pub fn new(timeout: Duration) -> Self {
        Self {
            budget: Arc::new(Semaphore::new(BUDGET_BYTES)),
            timeout,
        }
    }

    pub async fn read(
        &self,
        reply: Response<impl Body<Data = Bytes> + Unpin>,
    ) -> Result<Translation, TranslationError> {
        let (head, mut body) = reply.into_parts();
        let mut codings = head.headers.get_all(CONTENT_ENCODING).iter();
        if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return Err(TranslationError::Compressed);
        }
        let declared = body.size_hint().exact();
        let max_bytes =
            declared.map_or(MAX_BYTES, |length| length.try_into().unwrap_or(usize::MAX));
        if max_bytes > MAX_BYTES {
            return Err(TranslationError::TooLarge);
        }
        let mut buffer = Buffer::default();
        while let Some(frame) = body.frame().await.map(Result::ok) {
            let data = frame.ok_or(TranslationError::Broken)?;
            let data = data.into_data().unwrap_or_default();
            let size = buffer.bytes.len() + data.len();
            if size > max_bytes {
                return Err(TranslationError::TooLarge);
            }
            // The maximum is reserved at once, or two growing responses could deadlock.
            if size > FREE_BYTES && buffer.permit.is_none() {
                buffer.permit = Some(self.reserve(max_bytes).await?);
                buffer.bytes.reserve_exact(max_bytes - buffer.bytes.len());
            }
            buffer.bytes.extend_from_slice(&data);
        }
        buffer.release_unused();
        let query = find_query(&buffer.bytes).ok_or(TranslationError::NoQuery)?;
        Ok(Translation { buffer, query })
    }

    async fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit, TranslationError> {
        let wanted = self.budget.clone().acquire_many_owned(bytes as u32);
        let granted = tokio::time::timeout(self.timeout, wanted).await;
        granted
            .ok()
            .and_then(Result::ok)
            .ok_or(TranslationError::Overloaded)
    }
}

/// Locates the query without re-serialising it, so that no number or escape in it can change.
fn find_query(reply: &[u8]) -> Option<Range<usize>> {
    #[derive(Deserialize)]
    struct TranslateBody<'a> {
        #[serde(borrow)]
        query: &'a RawValue,
    }
    let query = serde_json::from_slice::<TranslateBody>(reply)
        .ok()?
        .query
        .get();
    // serde would also accept an array in place of the outer object.
    let are_objects = reply.trim_ascii_start().starts_with(b"{") && query.starts_with('{');
    let start = query.as_ptr().addr() - reply.as_ptr().addr();
    are_objects.then_some(start..start + query.len())
}

impl Translation {
    /// Search strips `{"query":` and the last `}` by position, so no whitespace may be added there.
    pub fn with_filter(mut self, clauses: &[Clause]) -> Bytes {
        let clauses: Vec<_> = clauses.iter().map(Clause::as_json).collect();
        self.buffer.bytes = [
            br#"{"query":{"bool":{"must":["#,
            &self.buffer.bytes[self.query],
            br#"],"filter":["#,
            clauses.join(",").as_bytes(),
            b"]}}}",
        ]
        .concat();
        Bytes::from_owner(self.buffer)
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use futures_util::{StreamExt, future::join_all, stream};
    use http_body_util::{Full, StreamBody};
    use hyper::body::Frame;

    use super::*;

    fn reply_of(size: usize) -> Bytes {
        let mut reply = br#"{"query":{}}"#.to_vec();
        reply.resize(size, b' ');
        reply.into()
    }

    async fn filter(reader: &TranslationReader, size: usize) -> Result<Bytes, TranslationError> {
        let reply = Response::new(Full::new(reply_of(size)));
        Ok(reader.read(reply).await?.with_filter(&[]))
    }

    #[tokio::test(start_paused = true)]
    async fn replies_of_unknown_length_wait_for_the_budget_and_keep_only_what_they_use() {
        let (reader, reply) = (
            TranslationReader::new(Duration::from_secs(2)),
            reply_of(3 << 20),
        );
        let receive = || {
            let frames = stream::iter(reply.chunks(1 << 20)).then(async |chunk| {
                tokio::time::sleep(Duration::from_millis(1)).await;
                Ok::<_, Infallible>(Frame::data(reply.slice_ref(chunk)))
            });
            reader.read(Response::new(StreamBody::new(Box::pin(frames))))
        };
        let passed_on = join_all((0..20).map(async |_| receive().await.is_ok())).await;
        assert_eq!(passed_on, [true; 20]);
        let unread = join_all((0..8).map(|_| receive())).await;
        assert!(unread.iter().all(Result::is_ok));
    }

    #[tokio::test(start_paused = true)]
    async fn unread_replies_use_up_the_budget_and_only_large_ones_wait_for_it() {
        let reader = TranslationReader::new(Duration::from_secs(2));
        let mut unread = Vec::new();
        for _ in 0..BUDGET_BYTES / MAX_BYTES {
            unread.push(filter(&reader, MAX_BYTES).await.unwrap());
        }
        let refused = filter(&reader, 1 << 20).await;
        assert!(matches!(refused, Err(TranslationError::Overloaded)));
        assert!(filter(&reader, FREE_BYTES).await.is_ok());

        let (waiting, ()) = tokio::join!(filter(&reader, 1 << 20), async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            unread.pop();
        });
        assert!(waiting.is_ok());
    }
}
