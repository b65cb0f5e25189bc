//! The integration tests, in one binary so that they link once.

#![allow(clippy::unwrap_used, clippy::panic)]

mod api;
mod chart;
mod commands;
mod dashboard;
mod defaults;
mod docs;
mod faults;
mod identity;
mod inject;
mod injected_pod;
mod layout;
mod managing;
mod moving_in;
mod ops;
mod outbound;
mod policies;
mod proxy;
mod released;
mod renewal;
mod server;
mod stores;
mod support;
mod traces;
mod translate;
mod users;
mod webhook;
