//! The entry point of the `policy-sidecar` binary.

use std::process::ExitCode;

fn main() -> ExitCode {
    policy_sidecar::commands::main()
}
