//! What an operator sees: logs, the audit trail, metrics, spans and each dependency's health.

pub mod audit;
mod auth_state;
mod dependency;
mod escape;
mod labels;
pub mod log;
mod metrics;
mod rate_limiter;
mod request_ids;
mod request_metrics;
mod span;
pub mod stderr;

pub use auth_state::AuthState;
pub use dependency::{Dependency, with_causes};
pub use escape::escaped;
pub use labels::{CacheMode, ClauseKind, Operation, Outcome};
pub use metrics::{CacheCounts, CacheReport, ClauseCounts, ListenerMetrics, Metrics};
pub use rate_limiter::RateLimiter;
pub use request_ids::{CORRELATION_ID, RequestIds};
pub use request_metrics::{RequestMetrics, RequestTimer};
pub use span::Span;
