//! Small tools for work in the background.

mod backoff;
mod concurrency_limiter;
mod demand;
mod refresh;
mod runtime;
mod single_flight;

pub use backoff::Backoff;
pub use concurrency_limiter::ConcurrencyLimiter;
pub use demand::Demand;
pub use refresh::{RefreshCounts, Refresher, Validity};
pub use runtime::{AbortOnDrop, finish_all, new_runtime, yield_to_ready_tasks};
pub use single_flight::{Overloaded, SingleFlight};
