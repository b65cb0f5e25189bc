//! The ops listener's pages: probes, status, metrics and the OpenAPI document.
//!
//! None of them calls a dependency, so they all work during an outage.

use std::sync::Arc;

use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{
    error::ApiError,
    handler::{Handler, Peer},
    reply::{self, Reply},
};
use crate::{
    ops::{CacheReport, Heartbeat, Metrics, stderr},
    store::Records,
};

pub const OPENAPI: &str = include_str!("openapi.json");

pub struct OpsPages {
    pub metrics: Arc<Metrics>,
    pub records: Option<Arc<Records>>,
    /// The name of each API listener, with the heartbeat of its thread.
    pub heartbeats: Vec<(&'static str, Heartbeat)>,
    /// This token fires on SIGTERM.
    pub stopping: CancellationToken,
}

impl OpsPages {
    async fn page(&self, method: &Method, path: &str) -> Result<Reply, ApiError> {
        if !matches!(*method, Method::GET | Method::HEAD) {
            return Err(ApiError::MethodNotAllowed("GET, HEAD".into()));
        }
        match path {
            "/readyz" if self.stopping.is_cancelled() => Err(ApiError::Draining),
            // Readiness ignores dependencies: an unready sidecar would take OPA out of service.
            "/livez" | "/readyz" => self.probe().await,
            "/status" => Ok(reply::json(StatusCode::OK, self.status())),
            "/metrics" => {
                let text = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
                Ok(reply::with_type(
                    StatusCode::OK,
                    text,
                    self.metrics.render(&self.cache()),
                ))
            }
            "/openapi.json" => Ok(reply::json(StatusCode::OK, OPENAPI)),
            _ => Err(ApiError::NoSuchPage(
                "/livez, /readyz, /status, /metrics and /openapi.json",
            )),
        }
    }

    async fn probe(&self) -> Result<Reply, ApiError> {
        for (listener, heartbeat) in &self.heartbeats {
            if heartbeat.is_blocked().await {
                tracing::error!(listener, "a listener's thread is blocked");
                return Err(ApiError::ThreadBlocked(listener));
            }
        }
        Ok(reply::detail(StatusCode::OK, "ok"))
    }

    fn cache(&self) -> CacheReport {
        self.records
            .as_ref()
            .map_or(CacheReport::OFF, |records| records.cache_report())
    }

    fn status(&self) -> String {
        let CacheReport {
            mode,
            why_timed,
            entries,
            bytes,
        } = self.cache();
        let status = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "user_api": self.records.is_some(),
            "draining": self.stopping.is_cancelled(),
            "log_stalled": stderr::is_stalled(),
            "cache": {"mode": mode.name(), "reason": why_timed, "entries": entries, "bytes": bytes},
            "dependencies": self.metrics.dependency_statuses(),
        });
        format!("{status:#}\n")
    }
}

impl Handler for OpsPages {
    async fn handle(&self, request: Request<Incoming>, _: Peer) -> Reply {
        self.page(request.method(), request.uri().path())
            .await
            .unwrap_or_else(|error| error.to_reply())
    }
}
