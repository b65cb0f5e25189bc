//! One admin's call: what it asks for, and what its audit line will say.

use std::time::Instant;

use http::request;
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::{action::Action, body, failure::Failure, reply::Reply};
use crate::{
    ops::{Outcome, RequestIds, audit},
    record::Key,
};

/// The way back to the client, who may have left.
pub(super) type Answer = oneshot::Sender<Result<Reply, Failure>>;

pub(super) struct Call {
    pub action: Action,
    pub head: request::Parts,
    pub ids: RequestIds,
    pub deadline: Instant,
    /// Of the user that the path names, once the call is admitted.
    pub key: Option<Key>,
    pub facts: audit::Facts,
    /// A batch has a line for each user in place of its own.
    pub is_audited: bool,
}

impl Call {
    /// Only for an action whose path names a user.
    pub fn key(&self) -> Key {
        self.key.clone().expect("the route names a user")
    }

    /// The time that the client takes to send it is not ours.
    pub async fn read_text(&mut self, body: Incoming, max_bytes: usize) -> Result<String, Failure> {
        let began = Instant::now();
        let text = body::read_text(&self.head.headers, body, max_bytes).await;
        self.deadline += began.elapsed();
        text
    }

    /// A near miss is refused: its sender believes that nothing will be written.
    pub fn is_dry_run(&self) -> Result<bool, Failure> {
        let query = self.head.uri.query().unwrap_or_default();
        let mut is_dry = false;
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match (&*name, &*value.to_ascii_lowercase()) {
                ("dry_run", "true" | "1" | "") => is_dry = true,
                ("dry_run", "false" | "0") => {}
                _ if name.to_ascii_lowercase().starts_with("dry") => return Err(Failure::DryRun),
                _ => {}
            }
        }
        Ok(is_dry)
    }

    /// The audit line is written before the client is answered.
    pub fn conclude(self, result: Result<Reply, Failure>, answer: Answer) {
        if !self.is_audited {
            let end = match &result {
                Ok(reply) => (reply.status(), Outcome::Ok),
                Err(failure) => failure.status_and_outcome(),
            };
            audit::Lines::new(&self.ids).add(self.action.operation(), &self.facts, end);
        }
        let _ = answer.send(result);
    }
}
