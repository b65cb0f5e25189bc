//! The integration tests, in one binary so that they link once.

#![allow(clippy::unwrap_used, clippy::panic)]

mod decisions;
mod inject;
mod injected_pod;
mod support;
mod webhook;
