//! OpenTelemetry spans for a request and for the calls that it makes to dependencies.
//!
//! A span never contains a path, a user id or an error message, because those may be private.

use std::{collections::HashMap, sync::OnceLock};

use http::{HeaderMap, Method, StatusCode};
use opentelemetry::{
    Context, KeyValue,
    context::FutureExt,
    propagation::TextMapPropagator,
    trace::{SpanKind, Status, TraceContextExt, Tracer},
};
use opentelemetry_sdk::{propagation::TraceContextPropagator, trace::SdkTracer};

use super::labels::Outcome;

/// `tracestate` is not propagated, because any caller can put private or very long text in it.
const TRACEPARENT: &str = "traceparent";

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// A span does nothing while tracing is off. One that is dropped before it is ended counts as failed.
pub struct Span(Option<Context>);

impl Span {
    /// Use this for a background call, which belongs to no request.
    pub const NONE: Self = Self(None);

    pub fn set_tracer(tracer: SdkTracer) {
        let _ = TRACER.set(tracer);
    }

    /// Starts a server span under the caller's `traceparent`. Returns `None` while tracing is off.
    pub fn for_request(
        listener: &'static str,
        method: &Method,
        headers: &HeaderMap,
    ) -> Option<Self> {
        let tracer = TRACER.get()?;
        let sent = headers
            .get(TRACEPARENT)
            .and_then(|value| value.to_str().ok());
        let sent =
            HashMap::<_, _>::from_iter(sent.map(|it| (TRACEPARENT.to_owned(), it.to_owned())));
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &sent);
        let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
        let method = known.into_iter().find(|name| method == name);
        let span = tracer
            .span_builder("request")
            .with_kind(SpanKind::Server)
            .with_attributes([
                KeyValue::new("http.request.method", method.unwrap_or("_OTHER")),
                KeyValue::new("policy_sidecar.listener", listener),
            ]);
        Some(Self(Some(
            parent.with_span(span.start_with_context(tracer, &parent)),
        )))
    }

    /// Starts a client span under the current request's span, if there is one.
    pub fn for_dependency(dependency: &'static str) -> Self {
        Self(TRACER.get().and_then(|tracer| {
            let parent = Some(Context::current()).filter(Context::has_active_span)?;
            let span = tracer.span_builder(dependency).with_kind(SpanKind::Client);
            Some(parent.with_span(span.start_with_context(tracer, &parent)))
        }))
    }

    /// Makes this the current span while `work` runs.
    pub fn instrument<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        work.with_context(self.0.clone().unwrap_or_default())
    }

    /// Keeps the current span for `work`, which is about to be spawned as a task.
    pub fn in_current<F: Future>(work: F) -> impl Future<Output = F::Output> {
        work.with_current_context()
    }

    /// Names the current request's span for its route, and records the outcome.
    pub fn describe_request(route: &'static str, outcome: Outcome, correlation_id: &str) {
        if TRACER.get().is_some() {
            Context::map_current(|context| {
                let span = context.span();
                span.update_name(route);
                span.set_attributes([
                    KeyValue::new("policy_sidecar.outcome", outcome.name()),
                    KeyValue::new("policy_sidecar.correlation_id", correlation_id.to_owned()),
                ]);
            });
        }
    }

    /// Adds `traceparent` to an outgoing request, so that the server continues the trace.
    pub fn inject_headers(&self, headers: &mut HeaderMap) {
        if let Some(context) = &self.0 {
            let mut fields = HashMap::new();
            TraceContextPropagator::new().inject_context(context, &mut fields);
            if let Some(Ok(value)) = fields.get(TRACEPARENT).map(|value| value.parse()) {
                headers.insert(TRACEPARENT, value);
            }
        }
    }

    pub fn end_with_status(self, status: StatusCode) {
        if let Some(context) = &self.0 {
            let code = KeyValue::new("http.response.status_code", i64::from(status.as_u16()));
            context.span().set_attribute(code);
        }
        self.end(!status.is_server_error());
    }

    pub fn end(mut self, succeeded: bool) {
        if let Some(context) = self.0.take_if(|_| succeeded) {
            context.span().end();
        }
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        if let Some(context) = &self.0 {
            context.span().set_status(Status::error(""));
            context.span().end();
        }
    }
}
