//! The subcommands and arguments of `users`, and the input that they name.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use encoding_rs::Encoding;
use serde_json::json;

use crate::{
    client::{
        WriteCondition,
        input::{self, MAX_IMPORT_MIB},
    },
    config::parse,
    record::Ttl,
    text,
};

/// A longer file name may be a token that was given in the wrong place.
const MAX_SHOWN_NAME_BYTES: usize = 200;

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
}

#[derive(clap::Args)]
pub struct ImportArgs {
    /// JSON Lines, or CSV with a user_id column, of up to 512 MiB; - reads standard input
    pub file: PathBuf,
    /// Check the file, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// How long until a record expires, if its row has no ttl or expires_at, such as 3d
    #[arg(long, value_name = "TIME", value_parser = parse::ttl)]
    pub ttl: Option<Ttl>,
    /// Read CSV cells with this text, such as NULL, as empty. May be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub null: Vec<String>,
    /// For a file that is not in Unicode, such as windows-1250
    #[arg(long, value_name = "NAME", value_parser = input::parse_encoding)]
    pub encoding: Option<&'static Encoding>,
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

pub fn is_standard_input(path: &Path) -> bool {
    ["-", "/dev/stdin"]
        .iter()
        .any(|name| path == Path::new(name))
}

pub fn read_input(file: &Path) -> anyhow::Result<Vec<u8>> {
    if is_standard_input(file) {
        return text::read_at_most(io::stdin(), MAX_IMPORT_MIB)
            .context("cannot read standard input");
    }
    let name = file.to_string_lossy();
    let shown = if name.len() > MAX_SHOWN_NAME_BYTES {
        "the file"
    } else {
        &name
    };
    File::open(file)
        .and_then(|file| text::read_at_most(file, MAX_IMPORT_MIB))
        .with_context(|| format!("cannot read {shown}"))
}
