//! Runs `users override`, which sets, removes and lists dated exceptions to users' records.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, ensure};
use serde::Serialize;
use serde_json::{Value, json, value::RawValue};

use super::user_input::{self, valid_user_id};
use crate::{
    client::{
        SidecarClient, input,
        output::{self, describe_override, override_line},
    },
    commands::console::{Console, print_note},
    ops::escaped,
    record::Override,
    time_text::Time,
};

#[derive(clap::Subcommand)]
pub enum OverrideCommand {
    /// Create or replace an override. No write to the record, and no sync, changes it
    Set(SetArgs),
    /// End an override now
    Remove {
        #[arg(value_name = "USER_ID")]
        user: String,
        name: String,
    },
    /// Show the current and future overrides of one user, or of the partition
    List {
        #[arg(value_name = "USER_ID")]
        user: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct SetArgs {
    #[arg(value_name = "USER_ID")]
    user: String,
    /// A name of your choice, such as suspension or trip-oslo
    name: String,
    /// As for put, such as country_code=NO or suspended:bool=true. NAME:json=null removes one
    #[arg(required = true)]
    pub attributes: Vec<String>,
    /// When it starts: 36h, a date in UTC, or an RFC 3339 time. By default, at once
    #[arg(long, value_name = "TIME")]
    from: Option<Time>,
    /// When it ends: 36h from its start, a date in UTC (included), or an RFC 3339 time. By default, never
    // The errors about attributes such as `expires=…` advise --ttl.
    #[arg(long, value_name = "TIME", alias = "ttl")]
    until: Option<Time>,
}

pub fn run(
    client: &SidecarClient,
    command: OverrideCommand,
    console: &mut Console,
) -> anyhow::Result<()> {
    match command {
        OverrideCommand::Set(args) => set(client, &args, console),
        OverrideCommand::Remove { user, name } => {
            let removed = client.remove_override(valid_user_id(&user)?, &name)?;
            console.print(&serde_json::to_string(&removed)?, &escaped(&removed.detail))
        }
        OverrideCommand::List { user } => list(client, user, console),
    }
}

fn set(client: &SidecarClient, args: &SetArgs, console: &mut Console) -> anyhow::Result<()> {
    let (user, name) = (valid_user_id(&args.user)?, &args.name);
    ensure!(
        !input::is_assignment(user) && !name.contains('='),
        "expected a user id and a name for the override before the attributes"
    );
    let detail = user_input::attributes(&args.attributes)?;
    // Whole seconds are easier to read. Rounding up keeps a short override from ending early.
    let now = UNIX_EPOCH + Duration::from_secs(UNIX_EPOCH.elapsed()?.as_secs() + 1);
    let start = args.from.map(|from| from.start(now));
    let origin = start.map_or(now, |start| start.time());
    let end = args.until.map(|until| until.end(origin));
    let (start, end, reason) = (json!(start), json!(end), json!(client.reason()));
    let body = format!(
        r#"{{"user_detail":{detail},"starts_at":{start},"expires_at":{end},"reason":{reason}}}"#
    );

    // These two reads only add notes, so their failure must not stop or hide a suspension.
    let replaced = client.overrides(user).unwrap_or_default().remove(name);
    let stored = client.set_override(user, name, &body)?;
    if let Some(old) = replaced {
        print_note(&format!("This replaces {}.", describe_override(&old)));
        let attributes = |it: &Override| serde_json::from_str::<Value>(it.user_detail.get()).ok();
        let now = SystemTime::now();
        if old.is_active(now) && (!stored.is_active(now) || attributes(&old) != attributes(&stored))
        {
            print_note(
                "Warning: the replaced override was active, and has stopped applying now. If you need both, give each its own name.",
            );
        }
    }
    let record = client.find(user);
    let found = record.as_ref().ok().and_then(Option::as_ref);
    note_letter_case(&stored, found.map_or("{}", |it| it.user_detail.get()));
    if let Ok(None) = record {
        print_note(&format!(
            "{user} has no record, so the override has no effect until they get one. If they should have one, check the id."
        ));
    }
    let text = format!("Set {}.", describe_override(&stored));
    console.print(&override_line(user, &stored)?, &text)
}

/// A rule ignores a misspelled attribute, so a suspension with one would do nothing.
fn note_letter_case(entry: &Override, record: &str) {
    let record: BTreeMap<String, &RawValue> = serde_json::from_str(record).unwrap_or_default();
    for name in entry.attribute_names() {
        let lower = name.to_lowercase();
        let problem = match record.keys().find(|it| it.to_lowercase() == lower) {
            _ if record.contains_key(&name) => continue,
            Some(other) => format!("differs only in letter case from the record's {other:?}"),
            None if name != lower => "has capitals".into(),
            None => continue,
        };
        print_note(&format!(
            "The name {name:?} {problem}. It has no effect unless the rule spells it the same way."
        ));
    }
}

/// Says what OPA reads in place of a record that was just written. A failure only loses the note.
pub fn note_active(client: &SidecarClient, user: &str) {
    for entry in client.overrides(user).unwrap_or_default().overrides {
        if entry.is_active(SystemTime::now()) {
            print_note(&format!(
                "OPA reads an active override in place of the record's values: {}.",
                describe_override(&entry)
            ));
        }
    }
}

fn list(client: &SidecarClient, user: Option<String>, console: &mut Console) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Entry<'a> {
        user_id: &'a str,
        #[serde(flatten)]
        entry: &'a Override,
    }
    let all = match user {
        Some(user) => BTreeMap::from([(user.clone(), client.overrides(valid_user_id(&user)?)?)]),
        None => client.all_overrides()?.context(
            "the server has no route for overrides; upgrade the sidecar, or check the gateway's routes",
        )?,
    };
    let (mut entries, now) = (Vec::new(), SystemTime::now());
    let mut rows = vec![["USER", "STATE", "SET BY", "OVERRIDE"].map(String::from)];
    for (user_id, overrides) in &all {
        for entry in &overrides.overrides {
            entries.push(Entry { user_id, entry });
            let state = if entry.is_active(now) {
                "active"
            } else {
                "future"
            };
            let row = [user_id, state, &entry.set_by, &describe_override(entry)];
            rows.push(row.map(|cell| escaped(cell).into()));
        }
    }
    let (count, entries) = (entries.len(), serde_json::to_string(&entries)?);
    console.print(
        &format!(r#"{{"overrides":{entries},"count":{count}}}"#),
        &(output::align(&rows) + &output::override_count(count)),
    )
}
