//! `users`: an admin's client for the records.

mod action;
mod session;

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{bail, ensure};

use self::{
    action::{Action, is_standard_input},
    session::Session,
};
use crate::{
    client::Sidecar,
    config::{self, Flags},
    ops::escaped,
};

const EXAMPLES: &str = "\
On a terminal it prints tables, and in a pipe JSON. It exits with 1 on any failure.

Examples:
  export SIDECAR_URL=https://osdu.example.com SIDECAR_PARTITION=opendes SIDECAR_TOKEN_FILE=token.txt
  policy-sidecar users put user@example.com country_code=NO clearance:json=3 --ttl 10m
  policy-sidecar users list
  policy-sidecar users import staff.csv --dry-run
  policy-sidecar users export > backup.jsonl";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    /// Print JSON on a terminal too
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    settings: Flags<config::Client>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = config::Client::read(&args.settings.values)?;
    ensure!(
        !(is_standard_input(&config.token_file) && args.action.reads_standard_input()),
        "standard input cannot hold both the token and the records"
    );
    let mut session = Session {
        sidecar: Sidecar::new(config)?,
        out: BufWriter::new(io::stdout()),
        wants_json: args.json || !io::stdout().is_terminal(),
    };
    let result = session.run(args.action);
    match result.and_then(|()| Ok(session.out.flush()?)) {
        // The reader has gone, as after `| head`.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            Ok(())
        }
        // A file's own text is in many errors.
        Err(error) => bail!(
            format!("{error:#}")
                .lines()
                .map(escaped)
                .collect::<Vec<_>>()
                .join("\n")
        ),
        Ok(()) => Ok(()),
    }
}
