//! The logic behind the `rego` and `policy` commands: the Rego that we ship, an author's folder of
//! modules, and what OPA makes of them.

pub mod ast;
mod decision;
mod evaluate;
mod folder;
mod opa;
pub mod shipped;
pub mod upload;

pub use decision::{Decision, Verdict};
pub use evaluate::{Lookup, decide};
pub use folder::{FIXED_MODULES, Folder, HELPER, RULE};
