//! Adds the sidecar to Kubernetes pods. The `inject` command uses [`filter`], the `webhook` command
//! uses [`admission`], and both apply the same [`Injector`].

pub mod admission;
mod annotations;
mod error;
mod fields;
pub mod filter;
mod inherited;
pub mod manifest;
mod names;
mod pod;
mod sidecar;
mod warning;

pub use annotations::Annotation;
pub use pod::Injector;
