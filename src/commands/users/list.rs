//! Runs `users list` and `users export`.

use std::{
    io::{self, IsTerminal, Write},
    time::SystemTime,
};

use indicatif::ProgressBar;
use serde_json::json;

use crate::{
    client::{
        ListedUser, SidecarClient,
        csv_output::CsvOutput,
        filter::AttributeFilter,
        output::{ListTable, entry_line, override_line, progress_spinner, user_count},
    },
    commands::{
        all_overrides,
        console::{Console, print_note},
    },
    record::Overrides,
    time_text::Time,
};

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only users for whom OPA reads this value now, such as suspended=true. If repeated, all must hold
    #[arg(long = "where", value_name = "NAME=VALUE")]
    filters: Vec<AttributeFilter>,
    /// Only records that expire by then: 36h, a date in UTC (included), or an RFC 3339 time
    #[arg(long, value_name = "TIME")]
    expires_within: Option<Time>,
    /// Print the stored records as CSV, for a spreadsheet. import reads it
    #[arg(long)]
    csv: bool,
}

/// A user who passes the filters.
struct Selected<'a> {
    entry: &'a str,
    user: ListedUser<'a>,
    /// The user's overrides and effective attributes, if they have any override.
    overridden: Option<(&'a Overrides, &'a str)>,
}

pub fn run(client: &SidecarClient, args: &ListArgs, console: &mut Console) -> anyhow::Result<()> {
    let out = &mut console.out;
    if args.csv {
        let (mut csv, mut overridden) = (CsvOutput::default(), 0);
        select(client, args, progress_spinner("Listing"), |it| {
            overridden += usize::from(it.overridden.is_some());
            csv.add(it.user)
        })?;
        if overridden > 0 {
            print_note(&format!(
                "The CSV holds stored records only, without the overrides of {}. `users override list` shows them.",
                user_count(overridden)
            ));
        }
        csv.write(out)
    } else if console.wants_json {
        // The object is closed only if the list is complete, so that truncated output does not parse.
        let mut prefix = "{\"users\":[\n";
        let count = select(client, args, ProgressBar::hidden(), |it| {
            let line = match it.overridden.zip(it.entry.strip_suffix('}')) {
                Some(((_, effective), start)) => {
                    entry_line(&format!(r#"{start},"effective":{effective}}}"#))
                }
                None => entry_line(it.entry),
            };
            write!(out, "{prefix}{line}")?;
            prefix = ",\n";
            Ok(())
        })?;
        let prefix = if count == 0 { "{\"users\":[" } else { "\n" };
        Ok(writeln!(out, "{prefix}],\"count\":{count}}}")?)
    } else {
        let mut table = ListTable::default();
        let count = select(client, args, progress_spinner("Listing"), |it| {
            table.add(it.user, it.overridden);
            Ok(())
        })?;
        Ok(writeln!(out, "{}{}", table.render(), user_count(count))?)
    }
}

/// Calls `on_user` for each user who passes the filters, and returns their number.
fn select(
    client: &SidecarClient,
    args: &ListArgs,
    progress: ProgressBar,
    mut on_user: impl FnMut(Selected) -> anyhow::Result<()>,
) -> anyhow::Result<usize> {
    let (all_overrides, unreadable) = progress.suspend(|| all_overrides::fetch_readable(client))?;
    let now = SystemTime::now();
    let latest_expiry = args.expires_within.map(|time| time.end(now));
    let needs_record = args.csv || latest_expiry.is_some() || !args.filters.is_empty();
    let mut count = 0;
    client.list(progress, |entry| {
        let mut entry = entry.get();
        let mut user: ListedUser = serde_json::from_str(entry)?;
        let failed;
        if let Some(error) = unreadable.get(&user.user_id) {
            failed = format!(
                r#"{{"user_id":{},"error":{}}}"#,
                json!(user.user_id),
                json!(error)
            );
            entry = &failed;
            user = serde_json::from_str(entry)?;
        }
        let stored = user.user_detail.map(|it| it.get());
        let overrides = all_overrides.get(&user.user_id);
        let applied = overrides.zip(stored).map(|(it, to)| it.apply(to, now));
        let applied = applied.transpose()?;
        let applied = applied.as_ref().map(|it| it.as_json());
        let is_selected = match applied.or(stored) {
            Some(effective) => {
                latest_expiry.is_none_or(|latest| user.expires_at <= Some(latest))
                    && args.filters.iter().all(|it| it.matches(effective))
            }
            None if needs_record => {
                let id = &user.user_id;
                let what = if unreadable.contains_key(id) {
                    "overrides are"
                } else {
                    "record is"
                };
                print_note(&format!("{id} is left out, as the {what} unreadable."));
                false
            }
            None => true,
        };
        if is_selected {
            count += 1;
            on_user(Selected {
                entry,
                user,
                overridden: overrides.zip(applied),
            })?;
        }
        Ok(())
    })?;
    Ok(count)
}

/// Overrides come first, so that an export that is cut short has no record without its suspension.
pub fn export(client: &SidecarClient, console: &mut Console) -> anyhow::Result<()> {
    for (user, overrides) in all_overrides::fetch(client)? {
        for entry in &overrides.overrides {
            writeln!(console.out, "{}", override_line(&user, entry)?)?;
        }
    }
    let progress = if io::stdout().is_terminal() {
        ProgressBar::hidden()
    } else {
        progress_spinner("Exporting")
    };
    client.list(progress, |entry| {
        Ok(writeln!(console.out, "{}", entry_line(entry.get()))?)
    })?;
    Ok(())
}
