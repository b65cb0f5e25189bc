//! The `users` command, with which an admin reads and changes user records through a sidecar.

mod args;
mod files;
mod history;
mod import;
mod list;
mod overrides;
mod session;
mod sync;
mod user_input;

use anyhow::ensure;

use self::{args::UsersCommand, files::is_standard_input, session::UsersSession};
use super::console::Console;
use crate::{
    client::SidecarClient,
    config::{self, Flags, TokenSource},
};

const EXAMPLES: &str = "\
On a terminal it prints tables, and in a pipe JSON. It exits with 1 on any failure.

Examples:
  export SIDECAR_URL=https://osdu.example.com SIDECAR_PARTITION=opendes SIDECAR_TOKEN_FILE=token.txt
  policy-sidecar users put user@example.com country_code=NO clearance:json=3 --ttl 10m
  policy-sidecar users override set user@example.com suspension suspended:bool=true --reason 'Case 114'
  policy-sidecar users list --where suspended=true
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

    /// Why you make this change, for the audit log. An override keeps it too
    #[arg(long, global = true, value_name = "TEXT", value_parser = args::parse_reason)]
    reason: Option<String>,

    #[command(flatten)]
    settings: Flags<config::Client>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if let UsersCommand::History(history) = &args.command {
        let values = &args.settings.values;
        return Console::run(args.json, |console| history::run(history, values, console));
    }
    let config = config::Client::read(&args.settings.values)?;
    let is_token_piped = matches!(&config.token, TokenSource::File(it) if is_standard_input(it));
    ensure!(
        !(is_token_piped && args.command.reads_standard_input()),
        "standard input cannot hold both the token and the records"
    );
    let client = SidecarClient::new(config)?.with_reason(args.reason);
    Console::run(args.json, |console| {
        UsersSession { client, console }.run(args.command)
    })
}
