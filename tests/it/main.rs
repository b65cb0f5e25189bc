//! The integration tests, in one binary so that they link once.

#![allow(clippy::unwrap_used, clippy::panic)]

mod api;
mod authoring;
mod background_refresh;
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
mod migration;
mod ops;
mod outbound;
mod overrides;
mod policies;
mod proxy;
mod released;
mod server;
mod stores;
mod support;
mod traces;
mod translate;
mod users;
mod webhook;
