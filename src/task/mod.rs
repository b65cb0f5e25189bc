//! Small tools for work in the background.

mod backoff;
mod demand;
mod flights;
mod renewals;
mod runtime;
mod turns;

pub use backoff::Backoff;
pub use demand::Demand;
pub use flights::{Flights, Overloaded};
pub use renewals::{RenewalCounts, Renewals, Term};
pub use runtime::{Owned, finish_all, give_way, new_runtime};
pub use turns::Turns;
