//! The user routes, as admin apps and policies call them.

mod audit;
mod audit_values;
mod bodies;
mod disconnects;
mod expiry;
mod memory;
mod properties;
mod route_coverage;
mod routes;
