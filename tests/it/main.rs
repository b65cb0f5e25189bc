//! The integration tests, in one binary so that they link once.

#![allow(clippy::unwrap_used, clippy::panic)]

mod api;
mod commands;
mod decisions;
mod identity;
mod inject;
mod injected_pod;
mod ops;
mod faults;
mod inject;
mod injected_pod;
mod stores;
mod proxy;
mod server;
mod support;
mod webhook;
