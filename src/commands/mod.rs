//! Parses the command line, runs the chosen command and reports its error.

mod all_overrides;
mod check;
mod console;
mod dev;
mod inject;
mod policy;
mod probe;
mod process;
mod rego;
mod report;
mod serve;
mod users;
mod webhook;

use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};

use self::process::{print, print_error};
use crate::{
    config::{self, Flags, Log, Selection, Values, settings},
    ops::log,
};

const EXAMPLES: &str = "\
Examples:
  policy-sidecar dev
  policy-sidecar serve --store-url redis://redis --entitlements-base-url http://entitlements
  policy-sidecar users list --url https://osdu.example.com --partition opendes --token-file token.txt
  policy-sidecar policy init policies --partition opendes
  policy-sidecar inject -f opa.yaml --workload opa --image policy-sidecar:0.2.0
  source <(policy-sidecar completions bash)";

#[derive(Parser)]
#[command(version, about, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the sidecar
    Serve(serve::Args),
    /// Run the sidecar with no set-up, on loopback, and print commands to try
    Dev(dev::Args),
    /// Test each configured dependency, and say what is wrong and how to fix it
    Check(check::Args),
    /// Exit with 0 if the sidecar in this container is live or ready, for the kubelet
    Probe(probe::Args),
    /// List, change, export and import user records, as an admin
    Users(users::Args),
    /// Write, test, preview and load a partition's rule
    Policy(policy::Args),
    /// Print the Rego helper, or a policy built on it, for a partition
    Rego(rego::Args),
    /// Add the sidecar to the workloads in Kubernetes manifests
    Inject(inject::Args),
    /// Add the sidecar to pods, as a mutating admission webhook
    Webhook(webhook::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let matches = Cli::command().try_get_matches();
    let matches = matches.unwrap_or_else(|error| config::redacted_usage_error(error).exit());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let is_server = matches!(
        cli.command,
        Command::Serve(_) | Command::Dev(_) | Command::Webhook(_)
    );
    let Err(error) = cli.run() else {
        return ExitCode::SUCCESS;
    };
    match is_server.then(|| LogFormat::read(&matches)).flatten() {
        Some(format) => log::fatal(format, error),
        None => print_error(format_args!("error: {error:#}")),
    }
    ExitCode::FAILURE
}

/// Selects only the log format, because the error to be logged may be in any other setting.
struct LogFormat;

impl Selection for LogFormat {
    const SETTINGS: &[&settings::Setting] = &[settings::SIDECAR_LOG_FORMAT];
}

impl LogFormat {
    fn read(matches: &ArgMatches) -> Option<Log> {
        let flags = Flags::<Self>::from_arg_matches(matches.subcommand()?.1).ok()?;
        let log = Log::read(&flags.values).or_else(|_| Log::read(&Values::default()));
        log.ok()
    }
}

impl Cli {
    fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Serve(args) => serve::run(args),
            Command::Dev(args) => dev::run(args),
            Command::Check(args) => check::run(args),
            Command::Probe(args) => probe::run(args),
            Command::Users(args) => users::run(args),
            Command::Policy(args) => policy::run(args),
            Command::Rego(args) => rego::run(args),
            Command::Inject(args) => inject::run(args),
            Command::Webhook(args) => webhook::run(args),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                let name = env!("CARGO_PKG_NAME");
                clap_complete::generate(shell, &mut Self::command(), name, &mut script);
                Ok(print(script)?)
            }
        }
    }
}
