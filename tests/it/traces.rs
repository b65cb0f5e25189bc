//! Traces, exported to a real OpenTelemetry collector.

use std::io::Read;

use flate2::read::GzDecoder;
use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceRequest, trace::v1::Span,
};
use prost::Message;
use serde_json::json;

use crate::{policies::TRANSLATE_PATH, support::*};

const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn backend() -> Mock {
    Mock::start(None, |_| http::Response::default())
}

/// Returns the exported bodies, decompressed where they are gzip.
fn bodies_at(backend: &Mock) -> Vec<Vec<u8>> {
    let plain = |call: &ReceivedRequest| {
        let mut body = Vec::new();
        match GzDecoder::new(&call.body()[..]).read_to_end(&mut body) {
            Ok(_) => body,
            Err(_) => call.body().to_vec(),
        }
    };
    backend.requests().iter().map(plain).collect()
}

fn spans_at(backend: &Mock) -> Vec<Span> {
    let bodies = bodies_at(backend);
    let exports = bodies
        .iter()
        .map(|body| ExportTraceServiceRequest::decode(&body[..]).unwrap());
    let scopes = exports
        .flat_map(|it| it.resource_spans)
        .flat_map(|it| it.scope_spans);
    scopes.flat_map(|scope| scope.spans).collect()
}

fn start_collector(backend: &Mock) -> (Process, String) {
    let port = free_port();
    let mut rotel = tool("rotel");
    rotel.env_clear().arg("start").args([
        format!("--otlp-http-endpoint=127.0.0.1:{port}"),
        format!("--otlp-grpc-endpoint=127.0.0.1:{}", free_port()),
        format!("--otlp-exporter-endpoint={}", backend.url),
    ]);
    let mut collector = Process::spawn(rotel.arg("--otlp-exporter-protocol=http"));
    collector.wait_for_port(port);
    (collector, format!("http://127.0.0.1:{port}"))
}

fn traced(call: TestRequest, flags: &str) -> TestRequest {
    call.header("traceparent", format!("00-{TRACE}-{CALLER}-{flags}"))
        .header("tracestate", "user=hush-state")
}

#[test]
fn a_request_continues_its_callers_trace_with_a_span_for_each_call_and_no_secret() {
    let (platform, redis, backend, opa_port) =
        (Platform::start(), Redis::start(), backend(), free_port());
    let (_collector, endpoint) = start_collector(&backend);
    let upstream = Mock::start(None, |_| {
        json_response(200, &json!({"query": {"match_all": {}}}))
    });
    let sidecar = (platform.settings().on(&redis.url()))
        .set("SIDECAR_UPSTREAM_URL", &upstream.url)
        .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
        .set("SIDECAR_OPA_URL", format!("http://127.0.0.1:{opa_port}"))
        .set(ENDPOINT, endpoint)
        .set("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")
        .set("OTEL_BSP_SCHEDULE_DELAY", "50")
        .start();
    let _opa = OpaVersion::V0.start(
        opa_port,
        &format!("http://{}", sidecar.local),
        &shipped_rego(),
    );
    let token = platform.token("hush-id");
    let put = traced(sidecar.as_admin("PUT", "hush-id"), "01");
    put.body(r#"{"user_detail": {"rank": "hush-value"}}"#)
        .send()
        .expect(201);
    let translate = traced(
        sidecar.call("POST", &format!("{TRANSLATE_PATH}?hush-query")),
        "01",
    );
    translate
        .bearer(&token)
        .partition(PARTITION)
        .send()
        .expect(200);

    eventually("the last span has come", || {
        spans_at(&backend)
            .iter()
            .any(|span| span.name == "translate")
    });
    // OPA's lookup has a trace of its own, in which it reads the record and the overrides marker.
    eventually("so have the others", || spans_at(&backend).len() == 9);
    let spans = spans_at(&backend);
    let children = |parent: &str| {
        let children = spans
            .iter()
            .filter(|span| hex(&span.trace_id) == TRACE && hex(&span.parent_span_id) == parent);
        let mut names: Vec<_> = children.map(|span| &*span.name).collect();
        names.sort();
        names
    };
    let id = |name| hex(&spans.iter().find(|span| span.name == name).unwrap().span_id);
    assert_eq!(children(CALLER), ["translate", "write"]);
    assert_eq!(children(&id("write")), ["entitlements", "store"]);
    assert_eq!(children(&id("translate")), ["opa", "upstream"]);
    for (server, span) in [
        (&upstream, "upstream"),
        (&platform.entitlements, "entitlements"),
    ] {
        assert_eq!(
            server.requests()[0].headers()["traceparent"],
            format!("00-{TRACE}-{}-01", id(span))
        );
    }
    assert_eq!(
        upstream.requests()[0].headers()["tracestate"],
        "user=hush-state"
    );
    assert!(
        !platform.entitlements.requests()[0]
            .headers()
            .contains_key("tracestate")
    );
    let sent = String::from_utf8_lossy(&bodies_at(&backend).concat()).into_owned();
    assert!(
        sent.contains("policy-sidecar") && !sent.contains("hush") && !sent.contains("eyJ"),
        "{sent}"
    );
}

#[test]
fn the_last_spans_are_sent_at_exit_with_the_standard_variables_obeyed() {
    let (platform, backend) = (Platform::start(), backend());
    let mut sidecar = (platform.settings())
        .set(
            "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT",
            format!("{}/spans", backend.url),
        )
        .set("OTEL_EXPORTER_OTLP_HEADERS", "x-tenant=osdu")
        .set("OTEL_SERVICE_NAME", "opa-attributes")
        .start();
    traced(sidecar.call("GET", "/not-sampled"), "00")
        .send()
        .expect(404);
    platform.state.lock().entitlements_status = Some(500);
    sidecar.get("ana").expect(503);
    sidecar.process.signal(Signal::TERM);
    assert!(sidecar.process.wait_for_exit().success());

    eventually("the spans have come", || spans_at(&backend).len() >= 2);
    let failed = |span: Span| (span.name, span.status.unwrap().code == 2);
    let spans: Vec<_> = spans_at(&backend).into_iter().map(failed).collect();
    assert_eq!(
        spans,
        [("entitlements".into(), true), ("admin_read".into(), true)]
    );
    let export = &backend.requests()[0];
    assert!(export.uri() == "/spans" && export.headers()["x-tenant"] == "osdu");
    assert!(String::from_utf8_lossy(export.body()).contains("opa-attributes"));
}

#[test]
fn a_dead_or_silent_collector_harms_nothing() {
    let (platform, silent) = (Platform::start(), Upstream::listen(None));
    for endpoint in [
        format!("http://127.0.0.1:{}", free_port()),
        silent.url.clone(),
    ] {
        let settings = platform
            .settings()
            .set(ENDPOINT, endpoint)
            .set("OTEL_BSP_MAX_QUEUE_SIZE", "4");
        let mut sidecar = settings.set("OTEL_EXPORTER_OTLP_TIMEOUT", "200").start();
        for _ in 0..50 {
            sidecar.put_country("ana", "NO");
        }
        sidecar.process.wait_until("it warns", |process| {
            process.output().contains("takes no spans")
        });
        assert!(!sidecar.status().to_string().contains(r#""down""#));
        sidecar.process.signal(Signal::TERM);
        assert!(sidecar.process.wait_for_exit().success());
    }
}

#[test]
fn while_tracing_is_off_a_callers_traceparent_goes_upstream_as_it_came() {
    let (platform, upstream) = (Platform::start(), backend());
    for (variable, value, warning) in [
        (ENDPOINT, "", ""),
        ("OTEL_SDK_DISABLED", "true", ""),
        ("OTEL_TRACES_EXPORTER", "none", ""),
        (ENDPOINT, "collector:4318", "starts with http"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", "only http/protobuf"),
    ] {
        let settings = platform
            .settings()
            .set("SIDECAR_UPSTREAM_URL", &upstream.url);
        let sidecar = settings
            .set(ENDPOINT, "http://127.0.0.1:1")
            .set(variable, value)
            .start();
        traced(sidecar.call("GET", "/a"), "01").send().expect(200);
        let passed = upstream.requests().pop().unwrap();
        assert_eq!(
            passed.headers()["traceparent"],
            format!("00-{TRACE}-{CALLER}-01"),
            "{variable}"
        );
        assert!(sidecar.process.output().contains(warning), "{variable}");
    }
}

#[test]
fn an_out_of_range_variable_is_named_and_clamped() {
    let (platform, backend) = (Platform::start(), backend());
    for (variable, value) in [
        ("OTEL_BSP_SCHEDULE_DELAY", "0"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "9223372036854775807"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "0"),
        ("OTEL_TRACES_SAMPLER", "always_off\n"),
    ] {
        let settings = platform.settings().set(ENDPOINT, &backend.url);
        let sidecar = settings.set(variable, value).start();
        sidecar.put_country("ana", "NO");
        assert!(sidecar.process.output().contains(variable));
    }
}
