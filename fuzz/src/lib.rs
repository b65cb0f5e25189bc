//! The sidecar's parsers, included by path so that fuzzing does not build the whole crate and its
//! AWS SDK with instrumentation.

#[path = "../../src/client/input/mod.rs"]
pub mod input;
#[path = "../../src/api/paths.rs"]
pub mod paths;
#[path = "../../src/record/mod.rs"]
pub mod record;
#[path = "../../src/text.rs"]
pub mod text;
