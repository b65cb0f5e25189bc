//! What the sidecar that runs with these settings says of itself. Its image has no other client.

use std::net::SocketAddr;

use http::HeaderMap;
use serde_json::Value;

use super::report::Report;
use crate::outbound::{Fetcher, Outbound};

const MAX_STATUS_BYTES: usize = 1 << 20;

/// Says nothing if none is running.
pub async fn check(ops: SocketAddr, outbound: &Outbound, report: &mut Report) {
    let status = tokio::time::timeout(outbound.timeout, status(ops, outbound)).await;
    let Ok(Some(status)) = status else { return };
    let Some(dependencies) = status["dependencies"].as_object() else {
        return;
    };
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let cache = &status["cache"];
    let reason = cache["reason"].as_str().map(|why| format!(", as {why}"));
    let (mode, reason) = (text(&cache["mode"]), reason.unwrap_or_default());
    report.ok("running", format_args!("its cache mode is {mode}{reason}"));
    for (name, dependency) in dependencies {
        if dependency["state"] == "down" {
            let (since, error) = (text(&dependency["since"]), text(&dependency["error"]));
            report.warn(
                "running",
                format_args!("{name} has been down since {since}: {error}"),
                "If no fault is shown for it here, that clears with the sidecar's next call to it.",
            );
        }
    }
}

async fn status(ops: SocketAddr, outbound: &Outbound) -> Option<Value> {
    let url = format!("http://{ops}/status").parse().ok();
    let (url, fetcher) = (url.filter(|_| ops.port() != 0)?, Fetcher::new(outbound));
    let reply = fetcher.get(&url, HeaderMap::new()).await.ok()?;
    let answer = fetcher.read(reply.into_body(), MAX_STATUS_BYTES).await;
    serde_json::from_slice(&answer.ok()?.bytes).ok()
}
