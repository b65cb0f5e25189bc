//! Hands each request to its destination, and accounts for it in the metrics, log and trace.

use std::time::Instant;

use http::{HeaderValue, Method, Request, header};
use hyper::body::{Body, Incoming};

use super::{
    admin::audit_misdirected,
    destinations::{Destination, Destinations},
    failure::Failure,
    handler::{Handler, Peer},
    head,
    reply::Reply,
    request_log::RequestLog,
};
use crate::ops::{
    AuthState, CORRELATION_ID, Metrics, Operation, Outcome, RequestIds, RequestMetrics, Span,
};

pub struct Router {
    listener: &'static str,
    destinations: Destinations,
    requests: RequestMetrics,
    log: RequestLog,
}

impl Router {
    pub fn new(listener: &'static str, destinations: Destinations, metrics: &Metrics) -> Self {
        Self {
            listener,
            destinations,
            requests: metrics.requests(listener),
            log: RequestLog::new(listener),
        }
    }

    async fn answer(&self, request: Request<Incoming>, peer: Peer) -> Reply {
        let (received, auth_state) = (Instant::now(), &peer.auth_state);
        let ids = RequestIds::of(request.headers());
        let has_body = !request.body().is_end_stream();
        let destination = self.destinations.choose(&request);
        let (operation, reads_the_body) = match &destination {
            Ok(destination) => (destination.operation(), destination.reads_the_body()),
            Err(_) => (Operation::Other, false),
        };
        let timer = self.requests.time(operation, auth_state, received);
        // The rarer paths are boxed, so that a self-read keeps a small future.
        let result = match destination {
            Ok(Destination::OwnRecord(api)) => {
                api.read_own(request.headers(), auth_state, &ids, received)
                    .await
            }
            Ok(Destination::Admin(api, action, user)) => {
                Box::pin(api.administer(action, user, request, auth_state.clone(), &ids, received))
                    .await
            }
            Ok(Destination::Translate(translator)) => {
                Box::pin(translator.translate(request, peer.remote, auth_state, &ids, received))
                    .await
            }
            Ok(Destination::Upstream(proxy)) => {
                auth_state.end_check();
                match Box::pin(proxy.forward(request, peer.remote, &ids)).await {
                    Ok(reply) => Ok(reply.map(Into::into)),
                    Err(error) => Err(error.into()),
                }
            }
            Err(failure) => {
                self.audit_if_for_admins(request.method(), request.uri().path(), &failure, &ids);
                Err(failure)
            }
        };
        auth_state.end_check();
        let (mut reply, failure) = match result {
            Ok(reply) => (reply, None),
            Err(failure) => (failure.to_reply(), Some(failure)),
        };
        let (outcome, body_was_read) = match &failure {
            None => (Outcome::Ok, reads_the_body),
            Some(it) => (it.status_and_outcome().1, matches!(it, Failure::Invalid(_))),
        };
        timer.finish(outcome);
        Span::describe_request(operation, outcome, ids.correlation_id());
        let (status, failure) = (reply.status(), failure.as_ref());
        self.log
            .write(operation, status, failure, auth_state, &ids, received);

        let headers = reply.headers_mut();
        headers
            .entry(CORRELATION_ID)
            .or_insert(ids.into_correlation_header());
        // The connection cannot carry another request, and the client must know before it tries.
        if has_body && !body_was_read {
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        reply
    }

    fn audit_if_for_admins(
        &self,
        method: &Method,
        path: &str,
        failure: &Failure,
        ids: &RequestIds,
    ) {
        if let Some((action, user)) = self.destinations.attempt(method, path) {
            audit_misdirected(action, &user, failure, ids);
        }
    }
}

impl Handler for Router {
    async fn handle(&self, request: Request<Incoming>, peer: Peer) -> Reply {
        let Some(span) = Span::for_request(self.listener, request.method(), request.headers())
        else {
            return self.answer(request, peer).await;
        };
        let reply = Box::pin(span.around(self.answer(request, peer))).await;
        span.end_with_status(reply.status());
        reply
    }

    async fn finish(&self) {
        if let Some(api) = &self.destinations.user_api {
            api.finish_writes().await;
        }
    }

    fn note_unreadable(&self, failure: &Failure, head: &[u8], ids: &RequestIds) {
        let (operation, auth_state, now) =
            (Operation::Other, &AuthState::default(), Instant::now());
        let (status, outcome) = failure.status_and_outcome();
        self.requests
            .time(operation, auth_state, now)
            .finish(outcome);
        self.log
            .write(operation, status, Some(failure), auth_state, ids, now);
        if let Some((method, target)) = head::request_line(head) {
            self.audit_if_for_admins(&method, target.path(), failure, ids);
        }
    }
}
