//! Runs `policy explain`, which shows why one user is allowed or refused.

use std::path::PathBuf;

use anyhow::Context;
use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::value::RawValue;

use super::remote;
use crate::{
    client::output::{align, json_line},
    commands::console::Console,
    config::{self, Flags},
    ops::escaped,
    policy::{Decision, Lookup, decide},
    record::UserId,
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "USER_ID")]
    user: String,

    /// The folder with the rule
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// Print JSON on a terminal too
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    settings: Flags<config::Client>,
}

#[derive(Serialize)]
struct Explanation<'a> {
    user_id: &'a str,
    user_detail: Option<&'a RawValue>,
    #[serde(flatten)]
    decision: &'a Decision,
}

pub fn run(args: &Args, console: &mut Console) -> anyhow::Result<()> {
    console.wants_json |= args.json;
    let user = UserId::new(&args.user)?;
    let user = user.as_str();
    let client = remote::connect(&args.settings)?;
    let folder = remote::read_folder_to_evaluate(&args.directory, &client)?;
    let record = client.find(user)?;
    let lookup = match &record {
        Some(record) => Lookup::found(user.into(), &record.user_detail, record.ttl),
        None => Lookup::absent(user.into()),
    };
    let decision = decide(&folder, &[lookup], &ProgressBar::hidden())?.pop();
    let explanation = Explanation {
        user_id: user,
        user_detail: record.as_ref().map(|record| &*record.user_detail),
        decision: &*decision.context("OPA gave no decision")?,
    };
    console.print(&serde_json::to_string(&explanation)?, &explanation.table())
}

impl Explanation<'_> {
    fn table(&self) -> String {
        let decision = self.decision;
        let attributes = match self.user_detail {
            Some(detail) => json_line(detail.get()),
            None => "none: the user has no record".into(),
        };
        let filter = match (&decision.filter, &decision.filter_error) {
            (Some(filter), _) => filter.get().into(),
            (None, Some(error)) => format!("none, so searches fail: {error}"),
            (None, None) => "none, so searches fail".into(),
        };
        let summary_label = match decision.reason {
            Some(_) => "REASON",
            None => "ACCESS",
        };
        let rows = [
            ("USER", self.user_id),
            ("ATTRIBUTES", &attributes),
            ("VERDICT", decision.verdict.as_str()),
            (summary_label, &decision.summary),
            ("SEARCH FILTER", &filter),
        ];
        align(&rows.map(|(label, value)| [label.into(), escaped(value).into()]))
    }
}
