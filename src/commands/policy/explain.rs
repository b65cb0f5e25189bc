//! Runs `policy explain`, which shows why one user is allowed or refused.

use std::path::PathBuf;

use anyhow::Context;
use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::value::RawValue;

use super::{at::At, remote};
use crate::{
    client::output::{align, describe_override, json_line},
    commands::console::{Console, print_note},
    config::{self, Flags},
    ops::escaped,
    policy::{Decision, Lookup, decide},
    record::{Override, Overrides, Timestamp, UserId},
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "USER_ID")]
    user: String,

    /// The folder with the rule
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    #[command(flatten)]
    at: At,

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
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    overrides: &'a [Override],
    #[serde(skip_serializing_if = "Option::is_none")]
    effective: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<Timestamp>,
    #[serde(flatten)]
    decision: &'a Decision,
}

pub fn run(args: &Args, console: &mut Console) -> anyhow::Result<()> {
    console.wants_json |= args.json;
    let user = UserId::new(&args.user)?;
    let user = user.as_str();
    let moment = args.at.moment()?;
    let client = remote::connect(&args.settings)?;
    let folder = remote::read_folder_to_evaluate(&args.directory, &client, &moment)?;
    let mut record = client.find(user)?;
    let overrides = match &mut record {
        Some(record) => Overrides {
            overrides: std::mem::take(&mut record.overrides),
        },
        // With no record they change nothing, and an older sidecar has no route for them.
        None => client.overrides(user).unwrap_or_default(),
    };
    let (lookup, effective) = match &record {
        Some(record) => {
            if moment.is_after_expiry(record.ttl) {
                print_note("The record expires before that time. This assumes that it is renewed.");
            }
            let effective = overrides.apply(record.user_detail.get(), moment.time())?;
            let effective = RawValue::from_string(effective.as_json().into())?;
            let lookup = Lookup::found(user.into(), &effective, record.ttl);
            (lookup, Some(effective))
        }
        None => (Lookup::absent(user.into()), None),
    };
    let decision = decide(&folder, &[lookup], &ProgressBar::hidden())?.pop();
    let explanation = Explanation {
        user_id: user,
        user_detail: record.as_ref().map(|record| &*record.user_detail),
        overrides: &overrides.overrides,
        effective: effective
            .as_deref()
            .filter(|_| !overrides.overrides.is_empty()),
        at: moment.future,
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
        let mut rows = vec![("USER", self.user_id.into())];
        rows.extend(self.at.map(|time| ("AT", time.to_string())));
        rows.push(("ATTRIBUTES", attributes));
        let overrides = self.overrides.iter();
        rows.extend(overrides.map(|it| ("OVERRIDE", describe_override(it))));
        rows.extend(self.effective.map(|it| ("EFFECTIVE", json_line(it.get()))));
        rows.extend([
            ("VERDICT", decision.verdict.as_str().into()),
            (summary_label, decision.summary.clone()),
            ("SEARCH FILTER", filter),
        ]);
        let cells = |(label, value): (&str, String)| [label.into(), escaped(&value).into()];
        align(&Vec::from_iter(rows.into_iter().map(cells)))
    }
}
