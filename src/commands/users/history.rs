//! Runs `users history`, which reads audit lines and needs no sidecar.

use std::{
    fs::File,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, ensure};

use super::files::is_standard_input;
use crate::{
    client::history::{Listing, Log, Snapshot},
    commands::console::{Console, print_note},
    config::{Values, settings::SIDECAR_PARTITION},
    record::UserId,
    time_text::Time,
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "USER_ID")]
    user: String,
    /// Logs with the audit lines of every pod, in any order
    #[arg(value_name = "FILE", default_value = "-")]
    files: Vec<PathBuf>,
    /// Show what OPA would have read then: 36h (ago), a date (its start in UTC) or an RFC 3339 time
    #[arg(long, value_name = "TIME")]
    at: Option<Time>,
    /// Also list the writes that changed no audited attribute, such as renewals
    #[arg(long, conflicts_with = "at")]
    all: bool,
}

pub fn run(args: &Args, settings: &Values, console: &mut Console) -> anyhow::Result<()> {
    let now = SystemTime::now();
    ensure!(
        args.at.is_none_or(|at| at.ago(now).time() <= now),
        "--at is in the future, of which logs tell nothing"
    );
    let partition = settings.optional(SIDECAR_PARTITION, str::parse)?;
    let mut log = Log::new(UserId::new(&args.user)?, partition);
    for file in &args.files {
        read(file, &mut log)?;
    }
    log.warning().inspect(|it| print_note(it));
    log.finish()?;
    if let Some(at) = args.at {
        let snapshot = Snapshot::new(&log, at, now);
        return console.print(&serde_json::to_string(&snapshot)?, &snapshot.text());
    }
    let listing = Listing::new(&log, args.all);
    console.print(&serde_json::to_string(&listing)?, &listing.text())
}

fn read(file: &Path, log: &mut Log) -> anyhow::Result<()> {
    if is_standard_input(file) {
        ensure!(
            !io::stdin().is_terminal(),
            "name the log files after the user id, or pipe the logs in"
        );
        let result = log.read("standard input", io::stdin());
        return result.context("cannot read standard input");
    }
    let name = file.display().to_string();
    let opened = File::open(file).map_err(Into::into);
    (opened.and_then(|file| log.read(&name, file))).with_context(|| format!("cannot read {name}"))
}
