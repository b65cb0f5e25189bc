//! Sends each request to its route or to the proxy, and records it in the metrics, log and trace.

use std::{sync::Arc, time::Instant};

use http::{HeaderValue, Method, Request, Uri, Version, header};
use hyper::body::{Body, Incoming};

use super::{
    admin,
    error::ApiError,
    handler::{Handler, Peer},
    memory::ReplyBudget,
    paths::{self, ONE_USER_PATH, TRANSLATE_PATH, USER_PATH},
    reply::Reply,
    request::RequestContext,
    request_log::RequestLog,
    routes::{Endpoint, OTHER_LABEL, PROXY_LABEL, ROUTES, Route},
    translate::Translator,
    user_api::UserApi,
};
use crate::{
    mirror::MIRRORED,
    ops::{AuthState, CORRELATION_ID, Metrics, Outcome, RequestIds, RouteMetrics, Span},
    proxy::Proxy,
};

/// The parts of the sidecar that serve one listener's requests. Each is `None` if it is switched off.
pub struct Services {
    pub user_api: Option<Arc<UserApi>>,
    pub translator: Option<Translator>,
    pub proxy: Option<Arc<Proxy>>,
}

pub struct Router {
    listener: &'static str,
    services: Services,
    routes: Vec<(&'static Route, RouteMetrics)>,
    proxy_metrics: RouteMetrics,
    other_metrics: RouteMetrics,
    log: RequestLog,
    reply_budget: ReplyBudget,
}

enum Destination<'a> {
    Route(&'a Arc<UserApi>, &'static Route, &'a RouteMetrics),
    Proxy(&'a Proxy),
}

impl Router {
    pub fn new(listener: &'static str, services: Services, metrics: &Metrics) -> Self {
        let routes = ROUTES
            .iter()
            .map(|route| (route, metrics.authenticated_route(listener, route.label)));
        Self {
            listener,
            services,
            routes: routes.collect(),
            proxy_metrics: metrics.unauthenticated_route(listener, PROXY_LABEL),
            other_metrics: metrics.unauthenticated_route(listener, OTHER_LABEL),
            log: RequestLog::new(listener),
            reply_budget: ReplyBudget::new(),
        }
    }

    async fn respond(&self, request: Request<Incoming>, peer: Peer) -> Reply {
        let context = RequestContext {
            received: Instant::now(),
            ids: RequestIds::from_headers(request.headers()),
            peer,
        };
        let (ids, auth_state) = (&context.ids, &*context.peer.auth_state);
        let has_body = !request.body().is_end_stream();
        let destination = self.destination(&request);
        let (metrics, reads_body) = match &destination {
            Ok(Destination::Route(_, route, metrics)) => (*metrics, route.reads_body()),
            Ok(Destination::Proxy(_)) => (&self.proxy_metrics, true),
            Err(_) => (&self.other_metrics, false),
        };
        let is_translate = matches!(
            destination,
            Ok(Destination::Route(
                _,
                Route {
                    endpoint: Endpoint::Translate,
                    ..
                },
                _
            ))
        );
        let timer = metrics.start_timer(auth_state, context.received);

        // The other futures are boxed so that the future of a self-read stays small.
        let result = match destination {
            Ok(Destination::Route(api, route, _)) => match &route.endpoint {
                Endpoint::SelfRead => api.read_own(request.headers(), &context).await,
                Endpoint::Translate => Box::pin(self.translate(api, request, &context)).await,
                Endpoint::Admin(endpoint) => {
                    Box::pin(admin::handle(api, route, endpoint, request, &context)).await
                }
            },
            Ok(Destination::Proxy(proxy)) => {
                auth_state.end_check();
                let forward = Box::pin(proxy.forward(request, context.peer.remote, ids));
                match context.peer.client.run(forward).await {
                    Ok(Ok(reply)) => Ok(reply.map(Into::into)),
                    Ok(Err(error)) => Err(error.into()),
                    Err(disconnected) => Err(disconnected.into()),
                }
            }
            Err(error) => {
                self.audit_refusal(request.method(), request.uri().path(), &error, ids);
                Err(error)
            }
        };
        auth_state.end_check();

        let (mut reply, mut error) = match result {
            Ok(reply) => (reply, None),
            Err(error) => (error.to_reply(), Some(error)),
        };
        // A filtered query has already reserved its memory.
        if !is_translate && let Err(refusal) = self.reply_budget.reserve(&mut reply) {
            (reply, error) = (refusal.to_reply(), Some(refusal));
        }
        let (outcome, body_was_read) = match &error {
            // Only a reply that is relayed from the Policy Service can have such a status here.
            None if reply.status().is_server_error() => (Outcome::UpstreamError, reads_body),
            None => (Outcome::Ok, reads_body),
            Some(error) => (
                error.status_and_outcome().1,
                matches!(error, ApiError::Invalid(_)),
            ),
        };
        timer.finish(outcome);
        Span::describe_request(metrics.label, outcome, ids.correlation_id());
        self.log.write(
            metrics.label,
            reply.status(),
            error.as_ref(),
            auth_state,
            ids,
            context.received,
        );

        let headers = reply.headers_mut();
        headers
            .entry(CORRELATION_ID)
            .or_insert(context.ids.into_correlation_header());
        // A connection with an unread body cannot carry another request, so the client is told.
        if has_body && !body_was_read {
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        reply
    }

    fn destination<B>(&self, request: &Request<B>) -> Result<Destination<'_>, ApiError> {
        if !has_one_host(request) {
            return Err(ApiError::NotOneHost);
        }
        let path = request.uri().path();
        let Some((first, _)) = self.routes_at(path).next() else {
            return self.proxy_for(path).map(Destination::Proxy);
        };
        if first.path.starts_with(ONE_USER_PATH) && request.headers().contains_key(MIRRORED) {
            return Err(ApiError::MirrorLoop);
        }
        let api = self
            .services
            .user_api
            .as_ref()
            .ok_or(ApiError::UserApiOff)?;
        match self
            .routes_at(path)
            .find(|(route, _)| route.method == request.method())
        {
            Some((route, metrics)) => Ok(Destination::Route(api, route, metrics)),
            None => {
                let allowed = self.routes_at(path).map(|(route, _)| route.method.as_str());
                Err(ApiError::MethodNotAllowed(
                    Vec::from_iter(allowed).join(", "),
                ))
            }
        }
    }

    /// Returns the routes that are switched on and match `path`, one for each method.
    fn routes_at(&self, path: &str) -> impl Iterator<Item = &(&'static Route, RouteMetrics)> {
        self.routes.iter().filter(move |(route, _)| {
            let is_on = self.services.translator.is_some() || route.path != TRANSLATE_PATH;
            is_on && paths::matches(route.path, path)
        })
    }

    fn proxy_for(&self, path: &str) -> Result<&Proxy, ApiError> {
        if paths::may_normalise_to(path, USER_PATH) {
            return Err(ApiError::IrregularUserPath);
        }
        // Search would get the Policy Service's query without the filter.
        if self.services.translator.is_some() && paths::may_normalise_to(path, TRANSLATE_PATH) {
            return Err(ApiError::IrregularTranslatePath);
        }
        self.services.proxy.as_deref().ok_or(ApiError::NoUpstream)
    }

    async fn translate(
        &self,
        api: &UserApi,
        request: Request<Incoming>,
        context: &RequestContext,
    ) -> Result<Reply, ApiError> {
        let translator = self.services.translator.as_ref();
        let translator = translator.expect("the route is off without a translator");
        translator.translate(api, request, context).await
    }

    fn audit_refusal(&self, method: &Method, path: &str, error: &ApiError, ids: &RequestIds) {
        if self.services.user_api.is_some() {
            admin::audit_unrouted(method, path, error, ids);
        }
    }
}

impl Handler for Router {
    async fn handle(&self, request: Request<Incoming>, peer: Peer) -> Reply {
        let Some(span) = Span::for_request(self.listener, request.method(), request.headers())
        else {
            return self.respond(request, peer).await;
        };
        let reply = Box::pin(span.instrument(self.respond(request, peer))).await;
        span.end_with_status(reply.status());
        reply
    }

    async fn finish(&self) {
        if let Some(api) = &self.services.user_api {
            api.admin_tasks.shut_down(api.timeout).await;
        }
    }

    fn on_unparsable(&self, error: &ApiError, head: &[u8], ids: &RequestIds) {
        let (auth_state, now) = (&AuthState::default(), Instant::now());
        let (status, outcome) = error.status_and_outcome();
        self.other_metrics
            .start_timer(auth_state, now)
            .finish(outcome);
        self.log
            .write(OTHER_LABEL, status, Some(error), auth_state, ids, now);
        if let Some((method, target)) = parse_request_line(head) {
            self.audit_refusal(&method, target.path(), error, ids);
        }
    }
}

/// RFC 9112 requires exactly one `Host`, because proxies could disagree on which of two counts.
/// hyper does not check this.
fn has_one_host<B>(request: &Request<B>) -> bool {
    // A comma is not allowed, because a gateway joins two headers with one.
    let is_allowed =
        |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_[]%~!$&'()*+;=".contains(byte);
    let mut hosts = request.headers().get_all(header::HOST).iter();
    match (hosts.next(), hosts.next()) {
        (None, _) => request.version() == Version::HTTP_10,
        (Some(host), None) => host.as_bytes().iter().all(is_allowed),
        _ => false,
    }
}

/// Recovers the method and path from a request that hyper could not parse.
fn parse_request_line(head: &[u8]) -> Option<(Method, Uri)> {
    let line = head.split(|&byte| byte == b'\n').next()?;
    let mut words = line.split(|&byte| byte == b' ');
    let method = Method::from_bytes(words.next()?).ok()?;
    // The query is dropped, because it may be the malformed part.
    let target = words.next()?.split(|&byte| byte == b'?').next()?;
    Some((method, Uri::try_from(target).ok()?))
}
