//! The list of a partition's records, streamed as the store gives them.

use std::{
    io::Write,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use http::StatusCode;
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    call::{Answer, Call},
    failure::Failure,
    reply::{self, Body},
    user_api::UserApi,
};
use crate::{
    ops::{Outcome, audit},
    record::{Partition, UserId, as_ttl},
    store::{Listed, Listing},
    task::yield_to_ready_tasks,
};

/// A list that ends or fails within its first part gets a true status.
const PART_BYTES: usize = 64 * 1024;
/// Among many other keys a page is often empty, and a gateway must not take that for silence.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

/// The reply's text that is not sent yet.
struct Text {
    bytes: Vec<u8>,
    count: usize,
    is_whole: bool,
}

impl UserApi {
    pub(super) async fn list(&self, mut call: Call, partition: &Partition, answer: Answer) {
        let mut text = Text {
            bytes: br#"{"users":["#.into(),
            count: 0,
            is_whole: false,
        };
        let begun = async {
            let start = self.prefix.of_partition(partition);
            let mut listing = self
                .records
                .list(&start, Instant::now() + self.patience)
                .await?;
            text.fill(&mut listing, self.patience)
                .await
                .map(|()| listing)
        };
        let mut listing = match begun.await {
            Ok(listing) => listing,
            Err(failure) => return call.conclude(Err(failure), answer),
        };
        let (parts, body) = mpsc::channel(1);
        let _ = answer.send(Ok(
            reply::json(StatusCode::OK, "").map(|_| Body::Streamed(body))
        ));

        let outcome = loop {
            if parts.send(text.take()).await.is_err() {
                break Outcome::Cancelled;
            }
            if text.is_whole {
                break Outcome::Ok;
            }
            if let Err(failure) = text.fill(&mut listing, self.patience).await {
                let correlation_id = call.ids.correlation_id();
                tracing::warn!(reason = %failure, correlation_id, "a list was cut");
                break Outcome::Unavailable;
            }
        };
        call.facts.count = Some(text.count);
        audit::Lines::new(&call.ids).add(
            call.action.operation(),
            &call.facts,
            (StatusCode::OK, outcome),
        );
        if outcome == Outcome::Ok {
            let _ = parts.send(Bytes::new()).await;
        }
    }
}

impl Text {
    async fn fill(&mut self, listing: &mut Listing, patience: Duration) -> Result<(), Failure> {
        let began = Instant::now();
        while self.bytes.len() < PART_BYTES && began.elapsed() < LONGEST_SILENCE {
            let Some(page) = listing.next_page(Instant::now() + patience).await? else {
                let _ = writeln!(self.bytes, "\n],\"count\":{}}}", self.count);
                self.is_whole = true;
                break;
            };
            let now = SystemTime::now();
            page.into_iter().for_each(|listed| self.add(listed, now));
            yield_to_ready_tasks().await;
        }
        Ok(())
    }

    fn add(&mut self, Listed { user, record }: Listed, now: SystemTime) {
        let is_reachable = UserId::new(&user).is_ok_and(|id| id.as_str() == user);
        self.bytes
            .extend(if self.count == 0 { "\n" } else { ",\n" }.as_bytes());
        self.count += 1;
        let error = match record {
            Ok((attributes, expiry)) if is_reachable => {
                let ttl = as_ttl(expiry.duration_since(now).unwrap_or_default());
                let (user, time) = (json!(user), humantime::format_rfc3339_seconds(expiry));
                // A record that was written by hand may have line ends between its tokens.
                let detail = attributes.as_json().replace(['\n', '\r'], " ");
                let _ = write!(
                    self.bytes,
                    r#"{{"user_id":{user},"user_detail":{detail},"ttl":{ttl},"expires_at":"{time}"}}"#
                );
                return;
            }
            Ok(_) => "its key is not a user id in lower case, so no lookup finds it".into(),
            Err(unreadable) => unreadable.to_string(),
        };
        let _ = write!(self.bytes, "{}", json!({"user_id": user, "error": error}));
    }

    /// Never empty, as that would end the reply.
    fn take(&mut self) -> Bytes {
        match self.bytes.is_empty() {
            true => " ".into(),
            false => std::mem::take(&mut self.bytes).into(),
        }
    }
}
