//! Runs `policy preview`, which evaluates the rule for every user of the partition.

use std::{collections::BTreeMap, fmt::Write, path::PathBuf, sync::Arc};

use serde::Serialize;

use super::{
    at::{At, Moment},
    remote,
};
use crate::{
    client::{
        ListedUser, SidecarClient,
        output::{align, progress_bar, progress_spinner, user_count},
    },
    commands::{
        all_overrides,
        console::{Console, print_note},
    },
    config::{self, Flags},
    ops::escaped,
    policy::{self, Decision, Folder, Lookup, Verdict},
};

const MAX_GROUPS_OF_A_KIND: usize = 10;
const MAX_NAMES_IN_A_GROUP: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// The folder with the rule
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// The folder as it was before an edit. Only the users whom the edit affects are shown
    #[arg(long, value_name = "OLD_DIR")]
    against: Option<PathBuf>,

    #[command(flatten)]
    at: At,

    /// Print JSON, which has every user, on a terminal too
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    settings: Flags<config::Client>,
}

/// What the rule does to a user, or what an edit does. The name is that of its count in the JSON.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Allowed,
    Refused,
    Gains,
    Loses,
    FilterChanges,
    Failed,
    Unchanged,
}

impl Kind {
    fn label(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Refused => "refused",
            Self::Failed => "failed",
            Self::Gains => "gain access",
            Self::Loses => "lose access",
            Self::FilterChanges => "get another filter",
            Self::Unchanged => "unchanged",
        }
    }
}

#[derive(Serialize)]
struct Entry<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    user_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    change: Option<Kind>,
    #[serde(flatten)]
    decision: &'a Decision,
    #[serde(skip_serializing_if = "Option::is_none")]
    before: Option<&'a Decision>,
}

#[derive(Serialize)]
struct Preview<'a> {
    #[serde(flatten)]
    counts: BTreeMap<Kind, usize>,
    /// This applies to everyone whom the partition has no record of, so it is in no count.
    without_record: Entry<'a>,
    users: Vec<Entry<'a>>,
}

pub fn run(args: &Args, console: &mut Console) -> anyhow::Result<()> {
    console.wants_json |= args.json;
    let moment = args.at.moment()?;
    let client = remote::connect(&args.settings)?;
    let read = |directory: &PathBuf| remote::read_folder_to_evaluate(directory, &client, &moment);
    let folder = read(&args.directory)?;
    let old_folder = args.against.as_ref().map(read).transpose()?;
    let lookups = list(&client, &moment)?;
    let decide = |folder: &Folder| {
        policy::decide(folder, &lookups, &progress_bar("Evaluating", lookups.len()))
    };
    let decisions = decide(&folder)?;
    let old_decisions = old_folder.as_ref().map(decide).transpose()?;
    let preview = Preview::new(&lookups, &decisions, old_decisions.as_deref());
    if console.wants_json {
        console.print(&serde_json::to_string(&preview)?, "")
    } else {
        console.print("", &preview.table())
    }
}

/// Returns a user who has no record, and then the partition's users, sorted by id.
fn list(client: &SidecarClient, moment: &Moment) -> anyhow::Result<Vec<Lookup>> {
    let (all_overrides, mut unreadable) = all_overrides::fetch_readable(client)?;
    let mut expiring = 0;
    let mut lookups = vec![Lookup::absent("a user with no record".into())];
    client.list(progress_spinner("Listing"), |entry| {
        let user: ListedUser = serde_json::from_str(entry.get())?;
        if let Some(error) = unreadable.remove(&user.user_id) {
            lookups.push(Lookup::failed(user.user_id, 503, &error));
            return Ok(());
        }
        let ttl = user.ttl.unwrap_or_default();
        expiring += usize::from(user.ttl.is_some() && moment.is_after_expiry(ttl));
        lookups.push(match (user.user_detail, all_overrides.get(&user.user_id)) {
            (Some(detail), None) => Lookup::found(user.user_id, detail, ttl),
            (Some(detail), Some(overrides)) => {
                let effective = overrides.apply(detail.get(), moment.time())?;
                Lookup::found(user.user_id, effective.as_json(), ttl)
            }
            (None, _) => Lookup::failed(user.user_id, 503, &user.error.unwrap_or_default()),
        });
        Ok(())
    })?;
    if let Some(time) = moment.future {
        print_note(&format!(
            "This is for {time}, with each record as it is now. {} would have no record by then, unless it is renewed.",
            user_count(expiring)
        ));
    }
    lookups[1..].sort_unstable_by(|a, b| a.user.cmp(&b.user));
    Ok(lookups)
}

impl<'a> Entry<'a> {
    fn new(user_id: Option<&'a str>, decision: &'a Decision, before: Option<&'a Decision>) -> Self {
        let is_allowed = |decision: &Decision| decision.verdict == Verdict::Allowed;
        let filter = |decision: &'a Decision| decision.filter.as_ref().map(|json| json.get());
        let change = before.map(|old| match (is_allowed(old), is_allowed(decision)) {
            (false, true) => Kind::Gains,
            (true, false) => Kind::Loses,
            (true, true) if filter(old) != filter(decision) || old.summary != decision.summary => {
                Kind::FilterChanges
            }
            _ if old.verdict == Verdict::Refused && decision.verdict == Verdict::Failed => {
                Kind::Failed
            }
            _ => Kind::Unchanged,
        });
        Self {
            user_id,
            change,
            decision,
            before,
        }
    }

    fn kind(&self) -> Kind {
        self.change.unwrap_or(match self.decision.verdict {
            Verdict::Allowed => Kind::Allowed,
            Verdict::Refused => Kind::Refused,
            Verdict::Failed => Kind::Failed,
        })
    }
}

impl<'a> Preview<'a> {
    fn new(
        lookups: &'a [Lookup],
        decisions: &'a [Arc<Decision>],
        old_decisions: Option<&'a [Arc<Decision>]>,
    ) -> Self {
        use Kind::*;
        let entry = |index: usize, user| {
            Entry::new(user, &decisions[index], old_decisions.map(|it| &*it[index]))
        };
        let kinds: &[Kind] = match old_decisions {
            None => &[Allowed, Refused, Failed],
            Some(_) => &[Gains, Loses, FilterChanges, Failed, Unchanged],
        };
        let mut counts: BTreeMap<_, _> = kinds.iter().map(|&kind| (kind, 0)).collect();
        let users = (1..lookups.len())
            .map(|index| entry(index, Some(&lookups[index].user)))
            .inspect(|entry| *counts.entry(entry.kind()).or_default() += 1)
            .filter(|entry| entry.kind() != Unchanged)
            .collect();
        Self {
            counts,
            without_record: entry(0, None),
            users,
        }
    }

    /// Lists the users of each kind, grouped by what they see or why they are refused.
    fn table(&self) -> String {
        let mut text = String::new();
        for (&kind, count) in &self.counts {
            let _ = writeln!(text, "{}: {count}", kind.label());
            let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for entry in self.users.iter().filter(|entry| entry.kind() == kind) {
                let before = entry.before.map(|it| it.summary.as_str());
                let names = groups.entry((&entry.decision.summary, before)).or_default();
                names.extend(entry.user_id);
            }
            let mut groups: Vec<_> = groups.into_iter().collect();
            groups.sort_by_key(|(_, names)| std::cmp::Reverse(names.len()));
            let mut rows = Vec::new();
            for ((summary, before), names) in groups.iter().take(MAX_GROUPS_OF_A_KIND) {
                rows.push([format!("  {}", names.len()), escaped(summary).into()]);
                rows.extend(before.map(|it| [String::new(), format!("before: {}", escaped(it))]));
                rows.push([String::new(), first_names(names)]);
            }
            text += &align(&rows);
            if let Some(more @ 1..) = groups.len().checked_sub(MAX_GROUPS_OF_A_KIND) {
                let _ = writeln!(text, "  and {more} more groups; --json lists every user");
            }
        }
        let absent = &self.without_record;
        let (label, summary) = (absent.kind().label(), escaped(&absent.decision.summary));
        let _ = write!(text, "users with no record: {label} ({summary})");
        text
    }
}

fn first_names(names: &[&str]) -> String {
    let shown = names[..names.len().min(MAX_NAMES_IN_A_GROUP)].join(", ");
    match names.len().checked_sub(MAX_NAMES_IN_A_GROUP) {
        Some(more @ 1..) => format!("{} and {more} more", escaped(&shown)),
        _ => escaped(&shown).into(),
    }
}
