//! The subcommands and arguments of `users`.

use anyhow::ensure;
use serde_json::json;

use super::{
    files::{is_standard_input, read_input},
    history,
    import::ImportArgs,
    sync,
};
use crate::{
    client::{WriteCondition, input},
    config::parse,
    record::Ttl,
    text,
};

#[derive(clap::Subcommand)]
pub enum UsersCommand {
    /// Show every record of the partition
    List,
    /// Show one user's record, and its ETag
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
    /// Delete a user's record
    Delete(TargetArgs),
    /// Print every record as JSON Lines, which import reads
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
    /// How long until the record expires, in seconds or with a unit, such as 10m
    #[arg(long, value_name = "TIME", value_parser = parse::ttl)]
    ttl: Option<Ttl>,
}

impl UsersCommand {
    pub fn reads_standard_input(&self) -> bool {
        match self {
            Self::Import(import) => is_standard_input(&import.file),
            Self::Sync(sync) => sync.reads_standard_input(),
            Self::Put { change, .. } | Self::Patch(change) => change.attributes == ["-"],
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
    pub fn body(&self, notes: &mut Vec<String>) -> anyhow::Result<String> {
        ensure!(
            !input::is_assignment(&self.target.user),
            "expected a user id before the attributes"
        );
        let detail = if self.attributes == ["-"] {
            let json = text::decode(&read_input("-".as_ref())?)?.into_owned();
            ensure!(
                json.trim_start().starts_with('{'),
                "expected a JSON object on standard input"
            );
            input::parse_arguments(&[json], notes)?
        } else {
            input::parse_arguments(&self.attributes, notes)?
        };
        let ttl = json!(self.ttl.map(Ttl::seconds));
        Ok(format!(r#"{{"user_detail":{detail},"ttl":{ttl}}}"#))
    }
}
