//! Exports trace spans to an OpenTelemetry collector, as the standard `OTEL_` variables configure.
//! The OpenTelemetry SDK runs the export on a thread of its own.

use std::{env, fmt, ops::RangeInclusive, sync::OnceLock, time::Duration};

use bytes::Bytes;
use http::{Request, Response};
use opentelemetry::{KeyValue, trace::TracerProvider};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{SpanExporter, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    resource::{EnvResourceDetector, ResourceDetector},
    trace::{BatchConfig, BatchConfigBuilder, BatchSpanProcessor, SdkTracerProvider},
};
use tokio::runtime::Runtime;

use super::{connector::Outbound, failure::Unreachable, fetch::Fetcher};
use crate::{
    config::parse,
    ops::{RateLimiter, Span},
    task::new_runtime,
};

const NAME: &str = env!("CARGO_PKG_NAME");
const MAX_RESPONSE_BYTES: usize = 64 * 1024;
const SAMPLERS: [&str; 6] = [
    "always_on",
    "always_off",
    "traceidratio",
    "parentbased_always_on",
    "parentbased_always_off",
    "parentbased_traceidratio",
];
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// Spans are exported while this exists. Dropping it flushes the last ones.
pub struct Collector(SdkTracerProvider);

impl Collector {
    /// Returns `None` if traces are off. An invalid variable turns them off with a warning instead
    /// of stopping the sidecar, because a pod may inherit variables meant for other programs.
    pub fn connect(outbound: &Outbound) -> Option<Self> {
        let (endpoint_variable, endpoint) = exporter_variable("ENDPOINT")?;
        let is_disabled =
            variable("OTEL_SDK_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true"));
        if is_disabled || variable("OTEL_TRACES_EXPORTER").is_some_and(|it| !it.contains("otlp")) {
            return None;
        }
        let exporter = exporter(&endpoint_variable, &endpoint, outbound)
            .inspect_err(|cause| tracing::warn!(cause, "traces are off"))
            .ok()?;
        if env::var("OTEL_TRACES_SAMPLER").is_ok_and(|name| !SAMPLERS.contains(&&*name)) {
            tracing::warn!(
                known = SAMPLERS.join(","),
                "OTEL_TRACES_SAMPLER is not a known sampler, so every trace is kept"
            );
        }
        let batches = BatchSpanProcessor::builder(exporter).with_batch_config(batch_config());
        let provider = SdkTracerProvider::builder().with_resource(resource());
        let provider = provider.with_span_processor(batches.build()).build();
        Span::set_tracer(provider.tracer(NAME));
        tracing::info!("traces are on");
        Some(Self(provider))
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        let _ = self.0.shutdown_with_timeout(SHUTDOWN_TIMEOUT);
    }
}

fn exporter(variable: &str, endpoint: &str, outbound: &Outbound) -> Result<SpanExporter, String> {
    parse::http_url(endpoint).map_err(|problem| format!("{variable}: {problem}"))?;
    if let Some((name, protocol)) = exporter_variable("PROTOCOL")
        && protocol != "http/protobuf"
    {
        return Err(format!(
            "{name}: only http/protobuf is supported, which collectors usually serve on port 4318"
        ));
    }
    SpanExporter::builder()
        .with_http()
        .with_http_client(ExportClient::new(Fetcher::new(outbound)))
        .build()
        .map_err(|_| format!("{variable}: expected a URL with no spaces or quotes around it"))
}

fn variable(name: &str) -> Option<String> {
    env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// Returns the name and value of `OTEL_EXPORTER_OTLP_TRACES_{suffix}`, or else of the same variable
/// without `TRACES_`.
fn exporter_variable(suffix: &str) -> Option<(String, String)> {
    ["TRACES_", ""].into_iter().find_map(|signal| {
        let name = format!("OTEL_EXPORTER_OTLP_{signal}{suffix}");
        variable(&name).map(|value| (name, value))
    })
}

/// The SDK accepts any number, but spins on a zero delay and allocates its whole queue at once.
fn batch_config() -> BatchConfig {
    let mut config = BatchConfigBuilder::default();
    if let Some(size) = clamped_variable("OTEL_BSP_MAX_QUEUE_SIZE", 1..=16_384) {
        config = config.with_max_queue_size(size as usize);
    }
    if let Some(size) = clamped_variable("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 1..=16_384) {
        config = config.with_max_export_batch_size(size as usize);
    }
    if let Some(millis) = clamped_variable("OTEL_BSP_SCHEDULE_DELAY", 10..=3_600_000) {
        config = config.with_scheduled_delay(Duration::from_millis(millis));
    }
    config.build()
}

fn clamped_variable(name: &str, range: RangeInclusive<u64>) -> Option<u64> {
    let given: u64 = variable(name)?.parse().ok()?;
    let used = given.clamp(*range.start(), *range.end());
    if used != given {
        tracing::warn!(
            variable = name,
            used,
            "a variable is out of range, so the nearest allowed value is used"
        );
    }
    Some(used)
}

fn resource() -> Resource {
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    let resource = Resource::builder().with_attribute(version);
    let attributes = EnvResourceDetector::new().detect();
    if variable("OTEL_SERVICE_NAME").is_some() || attributes.get(&"service.name".into()).is_some() {
        resource.build()
    } else {
        resource.with_service_name(NAME).build()
    }
}

/// The exporter's HTTP client. It uses a [`Fetcher`], so `SIDECAR_CA_FILE` and `HTTPS_PROXY` apply.
struct ExportClient {
    fetcher: Fetcher,
    /// The exporter's thread has no tokio runtime, so the first export creates this one.
    runtime: OnceLock<std::io::Result<Runtime>>,
    timeout: Duration,
    warning_limit: RateLimiter,
}

impl ExportClient {
    fn new(fetcher: Fetcher) -> Self {
        let millis = exporter_variable("TIMEOUT").and_then(|(_, millis)| millis.parse().ok());
        Self {
            fetcher,
            runtime: OnceLock::new(),
            timeout: millis
                .filter(|&it| it > 0)
                .map_or(Fetcher::TIMEOUT, Duration::from_millis),
            warning_limit: RateLimiter::new(1, Duration::from_secs(300)),
        }
    }

    async fn exchange(&self, request: Request<Bytes>) -> Result<Response<Bytes>, Unreachable> {
        let exchange = async {
            let (head, body) = self.fetcher.send(request).await?.into_parts();
            let body = self.fetcher.read(body, MAX_RESPONSE_BYTES).await?;
            Ok(Response::from_parts(head, body.bytes.into()))
        };
        let timed_out = |_| Unreachable(format!("no response within {:?}", self.timeout));
        tokio::time::timeout(self.timeout, exchange)
            .await
            .map_err(timed_out)?
    }
}

impl fmt::Debug for ExportClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ExportClient")
    }
}

#[async_trait::async_trait]
impl HttpClient for ExportClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let runtime = self.runtime.get_or_init(|| new_runtime(1)).as_ref();
        let runtime = runtime.map_err(ToString::to_string)?;
        // The runtime does not run between exports, so let it notice closed connections first.
        runtime.block_on(tokio::task::yield_now());
        let result = runtime.block_on(self.exchange(request));
        let cause = match &result {
            Ok(response) if response.status().is_success() => None,
            Ok(response) => Some(format!("it responded with {}", response.status())),
            Err(error) => Some(error.to_string()),
        };
        if let Some(cause) = cause.filter(|_| self.warning_limit.try_acquire()) {
            tracing::warn!(
                cause,
                "the trace collector takes no spans, so they are dropped"
            );
        }
        Ok(result?)
    }
}
