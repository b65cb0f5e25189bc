//! The Policy Service's reply to `/translate`, held whole within a budget of memory.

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
/// What all of a listener's replies may hold, until their callers have read them.
const BUDGET_BYTES: usize = 32 << 20;
/// An ordinary reply takes nothing from the budget, so it never waits behind a large one.
const FREE_BYTES: usize = 32 << 10;

#[derive(Debug, thiserror::Error)]
pub enum TranslationError {
    #[error("the Policy Service's reply is over 8 MiB")]
    TooLarge,
    #[error("the Policy Service's reply broke off or stalled")]
    Broken,
    #[error("the Policy Service's reply is compressed, though it was asked not to be")]
    Compressed,
    #[error("the Policy Service's reply is not a JSON object with one \"query\" object")]
    NoQuery,
    #[error("too many large replies from the Policy Service are being narrowed")]
    Overloaded,
}

pub(super) struct Translations {
    budget: Arc<Semaphore>,
    /// How long a reply may wait for its share.
    patience: Duration,
}

pub(super) struct Translation {
    held: Held,
    query: Range<usize>,
}

#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    share: Option<OwnedSemaphorePermit>,
}

impl Held {
    fn give_back_the_rest(&mut self) {
        self.bytes.shrink_to_fit();
        let whole = self.share.take();
        self.share = whole.and_then(|mut whole| whole.split(self.bytes.len()));
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Translations {
    pub fn new(patience: Duration) -> Self {
        Self {
            budget: Arc::new(Semaphore::new(BUDGET_BYTES)),
            patience,
        }
    }

    pub async fn receive(
        &self,
        reply: Response<impl Body<Data = Bytes> + Unpin>,
    ) -> Result<Translation, TranslationError> {
        let (head, mut body) = reply.into_parts();
        let mut codings = head.headers.get_all(CONTENT_ENCODING).iter();
        if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return Err(TranslationError::Compressed);
        }
        let declared = body.size_hint().exact();
        let most = declared.map_or(MAX_BYTES, |length| length.try_into().unwrap_or(usize::MAX));
        if most > MAX_BYTES {
            return Err(TranslationError::TooLarge);
        }
        let mut held = Held::default();
        while let Some(frame) = body.frame().await.map(Result::ok) {
            let data = frame.ok_or(TranslationError::Broken)?;
            let data = data.into_data().unwrap_or_default();
            let size = held.bytes.len() + data.len();
            if size > most {
                return Err(TranslationError::TooLarge);
            }
            // All that it may need at once, so that no two replies wait for each other.
            if size > FREE_BYTES && held.share.is_none() {
                held.share = Some(self.share(most).await?);
                held.bytes.reserve_exact(most - held.bytes.len());
            }
            held.bytes.extend_from_slice(&data);
        }
        held.give_back_the_rest();
        let query = query_in(&held.bytes).ok_or(TranslationError::NoQuery)?;
        Ok(Translation { held, query })
    }

    async fn share(&self, bytes: usize) -> Result<OwnedSemaphorePermit, TranslationError> {
        let wanted = self.budget.clone().acquire_many_owned(bytes as u32);
        let granted = tokio::time::timeout(self.patience, wanted).await;
        granted
            .ok()
            .and_then(Result::ok)
            .ok_or(TranslationError::Overloaded)
    }
}

/// The query stays upstream's own text, so no number or escape in it can change.
fn query_in(reply: &[u8]) -> Option<Range<usize>> {
    #[derive(Deserialize)]
    struct Reply<'a> {
        #[serde(borrow)]
        query: &'a RawValue,
    }
    let query = serde_json::from_slice::<Reply>(reply).ok()?.query.get();
    // serde would also fill the struct from an array.
    let are_objects = reply.trim_ascii_start().starts_with(b"{") && query.starts_with('{');
    let start = query.as_ptr().addr() - reply.as_ptr().addr();
    are_objects.then_some(start..start + query.len())
}

impl Translation {
    /// Search cuts nine characters off the front and one off the end, so nothing may be added there.
    pub fn narrowed_by(mut self, clauses: &[Clause]) -> Bytes {
        let clauses: Vec<_> = clauses.iter().map(Clause::as_json).collect();
        self.held.bytes = [
            br#"{"query":{"bool":{"must":["#,
            &self.held.bytes[self.query],
            br#"],"filter":["#,
            clauses.join(",").as_bytes(),
            b"]}}}",
        ]
        .concat();
        Bytes::from_owner(self.held)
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

    async fn narrow(translations: &Translations, size: usize) -> Result<Bytes, TranslationError> {
        let reply = Response::new(Full::new(reply_of(size)));
        Ok(translations.receive(reply).await?.narrowed_by(&[]))
    }

    #[tokio::test(start_paused = true)]
    async fn replies_of_unknown_length_take_turns_and_keep_only_what_they_use() {
        let (translations, reply) = (Translations::new(Duration::from_secs(2)), reply_of(3 << 20));
        let receive = || {
            let frames = stream::iter(reply.chunks(1 << 20)).then(async |chunk| {
                tokio::time::sleep(Duration::from_millis(1)).await;
                Ok::<_, Infallible>(Frame::data(reply.slice_ref(chunk)))
            });
            translations.receive(Response::new(StreamBody::new(Box::pin(frames))))
        };
        let passed_on = join_all((0..20).map(async |_| receive().await.is_ok())).await;
        assert_eq!(passed_on, [true; 20]);
        let unread = join_all((0..8).map(|_| receive())).await;
        assert!(unread.iter().all(Result::is_ok));
    }

    #[tokio::test(start_paused = true)]
    async fn unread_replies_use_up_the_budget_and_only_large_ones_wait_for_it() {
        let translations = Translations::new(Duration::from_secs(2));
        let mut unread = Vec::new();
        for _ in 0..BUDGET_BYTES / MAX_BYTES {
            unread.push(narrow(&translations, MAX_BYTES).await.unwrap());
        }
        let refused = narrow(&translations, 1 << 20).await;
        assert!(matches!(refused, Err(TranslationError::Overloaded)));
        assert!(narrow(&translations, FREE_BYTES).await.is_ok());

        let (waiting, ()) = tokio::join!(narrow(&translations, 1 << 20), async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            unread.pop();
        });
        assert!(waiting.is_ok());
    }
}
