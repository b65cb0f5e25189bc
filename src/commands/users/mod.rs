//! The `users` command, with which an admin reads and changes user records through a sidecar.

mod args;
mod import;
mod session;

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{bail, ensure};

use self::{
    args::{UsersCommand, is_standard_input},
    session::UsersSession,
};
use crate::{
    client::SidecarClient,
    config::{self, Flags},
    ops::escaped,
};

const EXAMPLES: &str = "\
On a terminal it prints tables, and in a pipe JSON. It exits with 1 on any failure.

Examples:
  export SIDECAR_URL=https://osdu.example.com SIDECAR_PARTITION=opendes SIDECAR_TOKEN_FILE=token.txt
  policy-sidecar users put user@example.com country_code=NO clearance:json=3 --ttl 10m
  policy-sidecar users list
  policy-sidecar users import staff.csv --ttl 3d --dry-run
  policy-sidecar users export > backup.jsonl";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: UsersCommand,

    /// Print JSON on a terminal too
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    settings: Flags<config::Client>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = config::Client::read(&args.settings.values)?;
    ensure!(
        !(is_standard_input(&config.token_file) && args.command.reads_standard_input()),
        "standard input cannot hold both the token and the records"
    );
    let mut session = UsersSession {
        client: SidecarClient::new(config)?,
        out: BufWriter::new(io::stdout()),
        wants_json: args.json || !io::stdout().is_terminal(),
    };
    let result = session.run(args.command);
    let Err(error) = result.and_then(|()| Ok(session.out.flush()?)) else {
        return Ok(());
    };
    // A closed pipe, as after `| head`, is not a failure.
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return Ok(());
    }
    // Many errors quote the input file, which may contain control characters.
    let message = format!("{error:#}");
    let lines: Vec<_> = message.lines().map(escaped).collect();
    bail!(lines.join("\n"))
}
