//! The parsers alone, so that fuzzing does not have to build the AWS SDK with instrumentation.

#[path = "../../src/client/input/mod.rs"]
pub mod input;
#[path = "../../src/record/mod.rs"]
pub mod record;
#[path = "../../src/api/paths.rs"]
pub mod paths;
#[path = "../../src/text.rs"]
pub mod text;
