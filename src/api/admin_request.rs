//! An authorized admin request, as a route's handler receives it.

use std::time::Instant;

use http::request::Parts;
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;

use super::{admin_tasks::Permit, error::ApiError, request};
use crate::{
    auth::Actor,
    ops::{RequestIds, stderr},
    record::{Partition, UserId},
    task::Client,
};

pub(super) struct AdminRequest {
    pub head: Parts,
    /// This is `None` once the body has been read.
    pub body: Option<Incoming>,
    pub max_body_bytes: usize,
    pub partition: Partition,
    /// The user in the path, if the path has one.
    pub user: Option<UserId>,
    pub caller: Actor,
    /// This can be true only on a route whose effect allows it.
    pub is_dry_run: bool,
    pub ids: RequestIds,
    pub deadline: Instant,
    pub client: Client,
    /// This token fires when hyper notices that the client has disconnected.
    pub client_gone: CancellationToken,
    /// The request counts against its queue's limits until this is dropped.
    pub permit: Permit,
}

impl AdminRequest {
    /// Panics unless the route's path has a `{user_id}`.
    pub fn user(&self) -> &UserId {
        self.user.as_ref().expect("the route's path has a user id")
    }

    /// Reads the body, and extends the deadline by the time that the client took to send it.
    pub async fn read_text(&mut self) -> Result<String, ApiError> {
        let body = self.body.take().ok_or(ApiError::BodyBroken)?;
        let started = Instant::now();
        let text = request::read_text(&self.head.headers, body, self.max_body_bytes).await;
        self.deadline += started.elapsed();
        // The log may have failed while the body arrived.
        if stderr::is_stalled() {
            return Err(ApiError::AuditStalled);
        }
        text
    }
}
