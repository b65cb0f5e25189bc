//! The `policy` command, with which an author writes, tests and loads a partition's rule.

mod at;
mod explain;
mod init;
mod preview;
mod push;
mod remote;
mod test;

use std::path::PathBuf;

use super::console::Console;
use crate::policy::Folder;

const EXAMPLES: &str = "\
It runs the opa on the PATH, or the one that the variable OPA names. It exits with 1 on any failure.

Examples:
  export SIDECAR_URL=https://osdu.example.com SIDECAR_PARTITION=opendes SIDECAR_TOKEN_FILE=token.txt
  policy-sidecar policy init policies
  policy-sidecar policy test policies
  policy-sidecar policy preview policies --against old-policies
  policy-sidecar policy push policies
  policy-sidecar policy explain user@example.com policies --at 7d";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: PolicyCommand,
}

#[derive(clap::Subcommand)]
enum PolicyCommand {
    /// Write a rule to edit, its tests, and the modules that apply it. Nothing is overwritten
    Init(init::Args),
    /// Compile the modules, run your tests, and check what every rule must do
    Test {
        /// The folder that init wrote
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Show one user's attributes, and what the rule makes of them
    Explain(explain::Args),
    /// Show whom the rule allows and refuses, or whom an edit affects
    Preview(preview::Args),
    /// Test the modules, show what differs from the loaded ones, and upload them
    Push(push::Args),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    Console::run(false, |console| match args.command {
        PolicyCommand::Init(args) => init::run(&args),
        PolicyCommand::Test { directory } => test::run(&Folder::read(&directory)?),
        PolicyCommand::Explain(args) => explain::run(&args, console),
        PolicyCommand::Preview(args) => preview::run(&args, console),
        PolicyCommand::Push(args) => push::run(&args),
    })
}
