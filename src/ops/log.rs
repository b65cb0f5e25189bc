//! Sets up logging, as text or JSON on standard error.

use std::{
    fmt::Display,
    io::{self, Write},
};

use tracing::{Level, Metadata};
use tracing_subscriber::{
    filter::Targets,
    fmt::{self, MakeWriter},
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use super::stderr::{self, Priority};
use crate::config;

/// Sends logs to standard error. Only the first call has an effect.
pub fn start(config: config::Log) {
    // Libraries are never logged, because their lines may contain tokens and attribute values.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), config.level);
    let lines = fmt::layer()
        .with_writer(LineWriter(Priority::Normal))
        .log_internal_errors(false);
    let registry = tracing_subscriber::registry().with(ours);
    let _ = if config.json {
        registry.with(lines.json().flatten_event(true)).try_init()
    } else {
        registry.with(lines.with_target(false)).try_init()
    };
}

/// Logs the error that ends the process. It sets up logging first, in case start-up failed early.
pub fn fatal(config: config::Log, error: impl Display) {
    start(config);
    tracing::error!("{error:#}");
    stderr::flush();
}

/// Connects `tracing` to [`stderr`]. It relies on `tracing` writing each line in one call.
#[derive(Clone, Copy)]
struct LineWriter(Priority);

impl MakeWriter<'_> for LineWriter {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        *self
    }

    fn make_writer_for(&self, line: &Metadata<'_>) -> Self {
        match *line.level() {
            Level::DEBUG | Level::TRACE => Self(Priority::Low),
            _ => *self,
        }
    }
}

impl Write for LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(line);
        stderr::write_lines([text.strip_suffix('\n').unwrap_or(&text)], self.0);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
