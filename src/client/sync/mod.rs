//! Works out and describes what a sync must do to make the store agree with a file.

mod limit;
mod merge;
mod plan;
pub mod report;

pub use limit::ChangeLimit;
pub use plan::Plan;
