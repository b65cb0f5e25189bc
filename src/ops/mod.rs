//! What an operator sees: logs, audit lines, metrics, traces and the health of each dependency.

mod audit;
mod audit_values;
mod auth_state;
mod dependency;
mod heartbeat;
mod labels;
pub mod log;
mod metrics;
mod rate_limiter;
mod request_ids;
mod route_metrics;
mod span;
pub mod stderr;

pub use audit::{AuditDetails, AuditGuard};
pub use audit_values::{AuditValues, AuditedAttributes};
pub use auth_state::AuthState;
pub use dependency::{Dependency, with_causes};
pub use heartbeat::Heartbeat;
pub use labels::{CacheMode, ClauseKind, Outcome};
pub use metrics::{CacheCounts, CacheReport, ClauseCounts, ListenerMetrics, Metrics};
pub use rate_limiter::RateLimiter;
pub use request_ids::{CORRELATION_ID, RequestIds};
pub use route_metrics::RouteMetrics;
pub use span::Span;
pub use stderr::escaped;
