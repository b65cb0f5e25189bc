//! What an operator sees: logs, the audit trail, metrics, spans and each dependency's health.

pub mod audit;
mod dependency;
mod escape;
mod labels;
pub mod log;
mod metrics;
mod ration;
mod request_ids;
mod request_metrics;
mod span;
pub mod stderr;
mod trust;

pub use dependency::{Dependency, with_causes};
pub use escape::escaped;
pub use labels::{CacheMode, ClauseKind, Operation, Outcome};
pub use metrics::{CacheCounts, CacheReport, ClauseCounts, ListenerMetrics, Metrics};
pub use ration::Ration;
pub use request_ids::{CORRELATION_ID, RequestIds};
pub use request_metrics::{RequestMetrics, RequestTimer};
pub use span::Span;
pub use trust::Trust;
