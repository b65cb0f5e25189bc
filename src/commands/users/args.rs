//! The subcommands and arguments of `users`.

use std::time::SystemTime;

use anyhow::ensure;

use super::{
    files::is_standard_input, history, import::ImportArgs, list::ListArgs,
    overrides::OverrideCommand, sync, user_input,
};
use crate::{
    client::{WriteCondition, input},
    config::parse,
    record::{Expiry, MAX_REASON_BYTES, Timestamp},
    time_text::Time,
};

#[derive(clap::Subcommand)]
pub enum UsersCommand {
    /// Show the partition's users, with their overrides applied
    List(ListArgs),
    /// Show one user's record, its ETag and their overrides
    Get {
        #[arg(value_name = "USER_ID")]
        user: String,
    },
    /// Replace a user's whole record, and its expiry
    Put {
        #[command(flatten)]
        change: ChangeArgs,
        /// Only if the user has no record
        #[arg(long, conflicts_with = "if_match")]
        if_absent: bool,
    },
    /// Change some attributes, and keep the others and the expiry. NAME:json=null removes one
    Patch(ChangeArgs),
    /// Delete a user's record. Their overrides remain, and apply if they get a record again
    Delete {
        #[command(flatten)]
        target: TargetArgs,
        /// Then remove their overrides too. With this, a missing record is not an error
        #[arg(long)]
        with_overrides: bool,
    },
    /// Set, remove and list dated exceptions to a record, such as a suspension or a trip
    #[command(subcommand)]
    Override(OverrideCommand),
    /// Print every override and record as JSON Lines, which import reads
    Export,
    /// Replace the record of each user in a file. All of it is checked before the first write
    Import(ImportArgs),
    /// Make the store agree with a file, for one source such as HR. It prints its plan first
    Sync(sync::Args),
    /// Show a user's changes, or their attributes at a past time, from audit lines
    History(history::Args),
}

#[derive(clap::Args)]
pub struct TargetArgs {
    #[arg(value_name = "USER_ID")]
    pub user: String,
    /// Only if the record still has this ETag, which get shows
    #[arg(long, value_name = "ETAG", allow_hyphen_values = true)]
    if_match: Option<String>,
}

#[derive(clap::Args)]
pub struct ChangeArgs {
    #[command(flatten)]
    pub target: TargetArgs,
    /// Each NAME=TEXT, NAME:json=VALUE or NAME:bool=VALUE; or one JSON object; or - to read that from standard input
    #[arg(required = true)]
    attributes: Vec<String>,
    /// When the record expires: seconds, 36h, a date in UTC (included), or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = parse_expiry)]
    ttl: Option<Expiry>,
}

impl UsersCommand {
    pub fn reads_standard_input(&self) -> bool {
        match self {
            Self::Import(import) => is_standard_input(&import.file),
            Self::Sync(sync) => sync.reads_standard_input(),
            Self::Put { change, .. } | Self::Patch(change) => change.attributes == ["-"],
            Self::Override(OverrideCommand::Set(set)) => set.attributes == ["-"],
            _ => false,
        }
    }
}

impl TargetArgs {
    pub fn condition(&self) -> WriteCondition {
        self.if_match
            .clone()
            .map_or(WriteCondition::None, WriteCondition::IfMatch)
    }
}

impl ChangeArgs {
    /// Builds the body of the PUT or PATCH.
    pub fn body(&self) -> anyhow::Result<String> {
        ensure!(
            !input::is_assignment(&self.target.user),
            "expected a user id before the attributes"
        );
        let detail = user_input::attributes(&self.attributes)?;
        let expiry = match self.ttl {
            None => r#""ttl":null"#.into(),
            Some(Expiry::At(time)) => format!(r#""expires_at":"{}""#, Timestamp::from(time)),
            Some(expiry) => format!(r#""ttl":{}"#, expiry.to_ttl().seconds()),
        };
        Ok(format!(r#"{{"user_detail":{detail},{expiry}}}"#))
    }
}

fn parse_expiry(text: &str) -> Result<Expiry, String> {
    match text.parse() {
        Ok(time @ (Time::Date(_) | Time::Exact(_))) => {
            Ok(Expiry::At(time.end(SystemTime::now()).time()))
        }
        _ => parse::ttl(text).map(Expiry::After).map_err(|problem| {
            format!("{problem}; it may also be a date such as 2030-01-31, or an RFC 3339 time")
        }),
    }
}

/// The reason is sent as a header, so it must be one line.
pub fn parse_reason(text: &str) -> anyhow::Result<String> {
    let text = text.trim();
    ensure!(
        (1..=MAX_REASON_BYTES).contains(&text.len()) && !text.contains(char::is_control),
        "expected one line of text, of 1 to {MAX_REASON_BYTES} bytes"
    );
    Ok(text.into())
}
