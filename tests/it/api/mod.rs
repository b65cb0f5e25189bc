//! The user routes, as admin apps and policies call them.

mod audit;
mod bodies;
mod properties;
mod route_coverage;
mod routes;
