use tracing_subscriber::{filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use crate::config;

/// Sends logs to standard error.
pub fn start(config: config::Log) {
    // Libraries stay silent at every level: their lines quote headers, commands and items.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), config.level);
    let lines = fmt::layer()
        .with_writer(|| super::stderr::Lines)
        .log_internal_errors(false);
    let registry = tracing_subscriber::registry().with(ours);
    if config.json {
        registry.with(lines.json().flatten_event(true)).init();
    } else {
        registry.with(lines.with_target(false)).init();
    }
}
