//! The spans of a request and of the calls that it makes. None holds a path, an id or an error's text.

use std::{collections::HashMap, sync::OnceLock};

use http::{HeaderMap, Method, StatusCode};
use opentelemetry::{
    Context, KeyValue,
    context::FutureExt,
    propagation::TextMapPropagator,
    trace::{SpanKind, Status, TraceContextExt, Tracer},
};
use opentelemetry_sdk::{propagation::TraceContextPropagator, trace::SdkTracer};

use super::labels::{Operation, Outcome};

/// `tracestate` is left alone: it is a stranger's text, which may name a user or be very long.
const TRACEPARENT: &str = "traceparent";

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// Empty while traces are off. One that is dropped with no answer counts as failed.
pub struct Span(Option<Context>);

impl Span {
    /// For a call that is no part of a request.
    pub const NONE: Self = Self(None);

    pub fn set_tracer(tracer: SdkTracer) {
        let _ = TRACER.set(tracer);
    }

    /// Continues the caller's `traceparent`. `None` while traces are off.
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

    /// Within the request that is being answered, if there is one.
    pub fn for_dependency(dependency: &'static str) -> Self {
        Self(TRACER.get().and_then(|tracer| {
            let parent = Some(Context::current()).filter(Context::has_active_span)?;
            let span = tracer.span_builder(dependency).with_kind(SpanKind::Client);
            Some(parent.with_span(span.start_with_context(tracer, &parent)))
        }))
    }

    /// The calls that `work` makes fall within this span.
    pub fn around<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        work.with_context(self.0.clone().unwrap_or_default())
    }

    /// For a task that goes on with the request that is being answered.
    pub fn carried_into<F: Future>(work: F) -> impl Future<Output = F::Output> {
        work.with_current_context()
    }

    /// Tells the span of the request that is being answered how it ended.
    pub fn describe_request(operation: Operation, outcome: Outcome, correlation_id: &str) {
        if TRACER.get().is_some() {
            Context::map_current(|context| {
                let span = context.span();
                span.update_name(operation.name());
                span.set_attributes([
                    KeyValue::new("policy_sidecar.outcome", outcome.name()),
                    KeyValue::new("policy_sidecar.correlation_id", correlation_id.to_owned()),
                ]);
            });
        }
    }

    /// Makes the server that is called continue this span.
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

    pub fn end(mut self, has_worked: bool) {
        if let Some(context) = self.0.take_if(|_| has_worked) {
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
