//! Sends spans to the collector that the `OTEL_` variables name, from a thread of their own.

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

use super::{failure::Unreachable, fetch::Fetcher, setup::Outbound};
use crate::{
    config::parse,
    ops::{RateLimiter, Span},
    task::new_runtime,
};

const NAME: &str = env!("CARGO_PKG_NAME");
const MAX_ANSWER_BYTES: usize = 64 * 1024;
const SAMPLERS: [&str; 6] = [
    "always_on",
    "always_off",
    "traceidratio",
    "parentbased_always_on",
    "parentbased_always_off",
    "parentbased_traceidratio",
];
const WAIT_AT_EXIT: Duration = Duration::from_secs(1);

/// Sends the last spans when it is dropped.
pub struct Collector(SdkTracerProvider);

impl Collector {
    /// A pod may inherit variables that are meant for other programs, so a bad one only turns traces off.
    pub fn connect(outbound: &Outbound) -> Option<Self> {
        let (endpoint_variable, endpoint) = exporter_variable("ENDPOINT")?;
        let is_disabled =
            variable("OTEL_SDK_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true"));
        if is_disabled || variable("OTEL_TRACES_EXPORTER").is_some_and(|it| !it.contains("otlp")) {
            return None;
        }
        let exporter = match (parse::http_url(&endpoint), exporter_variable("PROTOCOL")) {
            (Err(problem), _) => Err(format!("{endpoint_variable}: {problem}")),
            (_, Some((name, protocol))) if protocol != "http/protobuf" => Err(format!(
                "{name}: only http/protobuf is spoken, most often on port 4318"
            )),
            _ => (SpanExporter::builder()
                .with_http()
                .with_http_client(Courier::new(Fetcher::new(outbound)))
                .build())
            .map_err(|_| format!("{endpoint_variable}: expected a URL with nothing around it")),
        };
        let exporter = exporter
            .inspect_err(|cause| tracing::warn!(cause, "traces are off"))
            .ok()?;
        if env::var("OTEL_TRACES_SAMPLER").is_ok_and(|name| !SAMPLERS.contains(&&*name)) {
            tracing::warn!(
                known = SAMPLERS.join(","),
                "OTEL_TRACES_SAMPLER is not known, so every trace is kept"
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
        let _ = self.0.shutdown_with_timeout(WAIT_AT_EXIT);
    }
}

fn variable(name: &str) -> Option<String> {
    env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// The one for traces outranks the one for all signals.
fn exporter_variable(suffix: &str) -> Option<(String, String)> {
    ["TRACES_", ""].into_iter().find_map(|signal| {
        let name = format!("OTEL_EXPORTER_OTLP_{signal}{suffix}");
        variable(&name).map(|value| (name, value))
    })
}

/// The SDK takes any number: it would spin on no delay, and allocate the whole queue at once.
fn batch_config() -> BatchConfig {
    let mut config = BatchConfigBuilder::default();
    if let Some(size) = number_within("OTEL_BSP_MAX_QUEUE_SIZE", 1..=16_384) {
        config = config.with_max_queue_size(size as usize);
    }
    if let Some(size) = number_within("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 1..=16_384) {
        config = config.with_max_export_batch_size(size as usize);
    }
    if let Some(millis) = number_within("OTEL_BSP_SCHEDULE_DELAY", 10..=3_600_000) {
        config = config.with_scheduled_delay(Duration::from_millis(millis));
    }
    config.build()
}

fn number_within(name: &str, range: RangeInclusive<u64>) -> Option<u64> {
    let given: u64 = variable(name)?.parse().ok()?;
    let used = given.clamp(*range.start(), *range.end());
    if used != given {
        tracing::warn!(variable = name, used, "a variable is out of range");
    }
    Some(used)
}

fn resource() -> Resource {
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    let resource = Resource::builder().with_attribute(version);
    let in_attributes = EnvResourceDetector::new()
        .detect()
        .get(&"service.name".into());
    match variable("OTEL_SERVICE_NAME").is_some() || in_attributes.is_some() {
        true => resource.build(),
        false => resource.with_service_name(NAME).build(),
    }
}

/// Carries the exporter's calls over the sidecar's own connections, so they trust and tunnel alike.
struct Courier {
    fetcher: Fetcher,
    /// Made on the exporter's thread, which has none.
    runtime: OnceLock<std::io::Result<Runtime>>,
    timeout: Duration,
    warnings: RateLimiter,
}

impl Courier {
    fn new(fetcher: Fetcher) -> Self {
        let millis = exporter_variable("TIMEOUT").and_then(|(_, millis)| millis.parse().ok());
        Self {
            fetcher,
            runtime: OnceLock::new(),
            timeout: millis
                .filter(|&it| it > 0)
                .map_or(Fetcher::TIMEOUT, Duration::from_millis),
            warnings: RateLimiter::new(1, Duration::from_secs(300)),
        }
    }

    async fn exchange(&self, request: Request<Bytes>) -> Result<Response<Bytes>, Unreachable> {
        let exchange = async {
            let (head, body) = self.fetcher.send(request).await?.into_parts();
            let answer = self.fetcher.read(body, MAX_ANSWER_BYTES).await?;
            Ok(Response::from_parts(head, answer.bytes.into()))
        };
        let late = |_| Unreachable(format!("no answer in {:?}", self.timeout));
        tokio::time::timeout(self.timeout, exchange)
            .await
            .map_err(late)?
    }
}

impl fmt::Debug for Courier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Courier")
    }
}

#[async_trait::async_trait]
impl HttpClient for Courier {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let runtime = self.runtime.get_or_init(|| new_runtime(1)).as_ref();
        let runtime = runtime.map_err(ToString::to_string)?;
        // The runtime stands still between calls, so it must first see what has closed meanwhile.
        runtime.block_on(tokio::task::yield_now());
        let answer = runtime.block_on(self.exchange(request));
        let cause = match &answer {
            Ok(answer) if answer.status().is_success() => None,
            Ok(answer) => Some(format!("it answered {}", answer.status())),
            Err(error) => Some(error.to_string()),
        };
        if let Some(cause) = cause.filter(|_| self.warnings.try_acquire()) {
            tracing::warn!(cause, "the collector takes no spans, so they are dropped");
        }
        Ok(answer?)
    }
}
