//! The handlers that stream all of a partition's user records, or its overrides, as one JSON document.

use std::{
    io::Write,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use http::StatusCode;
use serde::Serialize;
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    admin_request::AdminRequest,
    error::ApiError,
    reply::{self, Body, Reply},
    user_api::UserApi,
};
use crate::{
    ops::{AuditGuard, Outcome},
    record::{Attributes, Override, Overrides, UserId, stored::Unreadable, ttl_seconds},
    store::{Listed, Listing},
    task::yield_to_ready_tasks,
};

const CHUNK_BYTES: usize = 64 * 1024;
/// A scan may find nothing for a long time, and a gateway would close an idle response.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// Converts a user's stored value and its expiry to entries of the list, each a JSON object.
type Entries = fn(&str, &Attributes, SystemTime) -> Result<Vec<String>, Unreadable>;

impl UserApi {
    pub(super) async fn list(
        &self,
        request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let key_prefix = self.prefix.partition_prefix(&request.partition);
        let deadline = Instant::now() + self.timeout;
        let listing = self.records.list(&key_prefix, deadline).await?;
        self.stream("users", listing, record_entries, request, audit)
            .await
    }

    pub(super) async fn list_overrides(
        &self,
        request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let deadline = Instant::now() + self.timeout;
        match self.overrides.list(&request.partition, deadline).await? {
            Some(listing) => {
                self.stream("overrides", listing, override_entries, request, audit)
                    .await
            }
            None => {
                audit.details.count = Some(0);
                Ok(reply::json(StatusCode::OK, r#"{"overrides":[],"count":0}"#))
            }
        }
    }

    async fn stream(
        &self,
        field: &str,
        listing: Listing,
        entries: Entries,
        request: AdminRequest,
        audit: &mut AuditGuard,
    ) -> Result<Reply, ApiError> {
        let mut writer = ListWriter {
            listing,
            entries,
            page_timeout: self.timeout,
            buffer: format!(r#"{{"{field}":["#).into(),
            count: 0,
            is_complete: false,
        };
        // The first chunk is read before the status is sent, so that an early failure gets a 503.
        writer.fill_buffer().await?;

        let (chunks, body) = mpsc::channel(1);
        let mut audit = audit.take();
        audit.set_result((StatusCode::OK, Outcome::Cancelled));
        self.admin_tasks.spawn(async move {
            let _permit = request.permit;
            let outcome = writer
                .send_all(&chunks, &mut audit)
                .await
                .unwrap_or_else(|error| {
                    let correlation_id = request.ids.correlation_id();
                    tracing::warn!(reason = %error, correlation_id, "a list was cut");
                    Outcome::Unavailable
                });
            audit.details.count = Some(writer.count);
            audit.finish((StatusCode::OK, outcome));
            // An empty chunk ends the body. Without it the client sees a broken connection.
            if outcome == Outcome::Ok {
                let _ = chunks.send(Bytes::new()).await;
            }
        });
        Ok(reply::json(StatusCode::OK, "").map(|_| Body::Streamed(body)))
    }
}

/// Turns the store's pages into chunks of the response body.
struct ListWriter {
    listing: Listing,
    entries: Entries,
    page_timeout: Duration,
    buffer: Vec<u8>,
    count: usize,
    is_complete: bool,
}

impl ListWriter {
    /// Returns [`Outcome::Cancelled`] if the client disconnects.
    async fn send_all(
        &mut self,
        chunks: &mpsc::Sender<Bytes>,
        audit: &mut AuditGuard,
    ) -> Result<Outcome, ApiError> {
        loop {
            // The count is kept current, in case a shutdown drops this task.
            audit.details.count = Some(self.count);
            // A space keeps the response alive, where an empty chunk would end it.
            if self.buffer.is_empty() {
                self.buffer.push(b' ');
            }
            if chunks
                .send(std::mem::take(&mut self.buffer).into())
                .await
                .is_err()
            {
                return Ok(Outcome::Cancelled);
            }
            if self.is_complete {
                return Ok(Outcome::Ok);
            }
            self.fill_buffer().await?;
        }
    }

    async fn fill_buffer(&mut self) -> Result<(), ApiError> {
        let started = Instant::now();
        while self.buffer.len() < CHUNK_BYTES && started.elapsed() < KEEP_ALIVE_INTERVAL {
            let deadline = Instant::now() + self.page_timeout;
            let Some(page) = self.listing.next_page(deadline).await? else {
                let _ = writeln!(self.buffer, "\n],\"count\":{}}}", self.count);
                self.is_complete = true;
                break;
            };
            for listed in page {
                self.append(listed);
            }
            yield_to_ready_tasks().await;
        }
        Ok(())
    }

    /// Appends each entry on a line of its own. A value that cannot be used is listed with the reason.
    fn append(&mut self, Listed { user, record }: Listed) {
        let is_valid_id = UserId::new(&user).is_ok_and(|id| id.as_str() == user);
        let error = |reason: &str| vec![json!({"user_id": user, "error": reason}).to_string()];
        let entries = match record.and_then(|(value, expiry)| (self.entries)(&user, &value, expiry))
        {
            Ok(entries) if is_valid_id => entries,
            Ok(_) => error("its key is not a user id in lower case, so no lookup finds it"),
            Err(unreadable) => error(&unreadable.to_string()),
        };
        for entry in entries {
            let separator = if self.count == 0 { "\n" } else { ",\n" };
            self.buffer.extend(separator.as_bytes());
            // A value that was written directly to the store may contain line breaks.
            self.buffer.extend(entry.bytes().map(|byte| {
                if matches!(byte, b'\n' | b'\r') {
                    b' '
                } else {
                    byte
                }
            }));
            self.count += 1;
        }
    }
}

fn record_entries(
    user: &str,
    detail: &Attributes,
    expiry: SystemTime,
) -> Result<Vec<String>, Unreadable> {
    let (user, detail) = (json!(user), detail.as_json());
    let ttl = ttl_seconds(expiry.duration_since(SystemTime::now()).unwrap_or_default());
    let expiry = humantime::format_rfc3339_seconds(expiry);
    Ok(vec![format!(
        r#"{{"user_id":{user},"user_detail":{detail},"ttl":{ttl},"expires_at":"{expiry}"}}"#
    )])
}

fn override_entries(
    user: &str,
    stored: &Attributes,
    _: SystemTime,
) -> Result<Vec<String>, Unreadable> {
    #[derive(Serialize)]
    struct Entry<'a> {
        user_id: &'a str,
        #[serde(flatten)]
        fields: &'a Override,
    }
    let overrides = Overrides::from_stored(stored, SystemTime::now())?.overrides;
    let entry = |fields| {
        serde_json::to_string(&Entry {
            user_id: user,
            fields,
        })
    };
    let entries: Result<_, _> = overrides.iter().map(entry).collect();
    entries.map_err(|_| Unreadable::Malformed)
}
