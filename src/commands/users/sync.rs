//! Runs `users sync`, which makes the store agree with a file, for one source.

use std::{io::Write, path::PathBuf};

use anyhow::anyhow;

use super::files::{FormatArgs, ensure_valid, is_standard_input};
use crate::{
    client::{
        SidecarClient, expiry,
        import::{Importer, Stopped},
        input::Mapping,
        output::user_count,
        sync::{ChangeLimit, Plan, report},
    },
    commands::console::{Console, print_note},
    record::Expiry,
};

#[derive(clap::Args)]
#[group(id = "sync")]
pub struct Args {
    /// CSV or JSON Lines, with every user of the source; - reads standard input
    file: PathBuf,
    /// Whose records these are, such as hr. It is stored as the attribute managed_by
    #[arg(long, value_name = "NAME", value_parser = name)]
    source: String,
    /// The column that holds the user id
    #[arg(long, value_name = "COLUMN", default_value = "user_id", value_parser = name)]
    id: String,
    /// Store this column as the attribute NAME, NAME:json, NAME:bool or NAME:text. May be repeated. With none, every column is stored
    #[arg(long, value_name = "COLUMN=NAME", value_parser = mapped_column)]
    map: Vec<(String, String)>,
    /// Read only the rows with this value, in any letter case. May be repeated; a row needs one of each column's values
    #[arg(long = "where", value_name = "COLUMN=VALUE", value_parser = filter)]
    filters: Vec<(String, String)>,
    /// When the records expire unless a later sync renews them: a time such as 3d, a date, or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = expiry::parse_ttl)]
    ttl: Expiry,
    /// Check the file and print the plan, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// How many records may be changed or removed, such as 500 or 25%. By default 10% of the source's, or 10 if that is more
    #[arg(long, value_name = "LIMIT")]
    max_changes: Option<ChangeLimit>,
    #[command(flatten)]
    format: FormatArgs,
}

impl Args {
    pub fn reads_standard_input(&self) -> bool {
        is_standard_input(&self.file)
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned())
        .filter(|name| !name.is_empty())
        .ok_or("a name is empty")
}

fn mapped_column(text: &str) -> Result<(String, String), &'static str> {
    let (column, attribute) = text
        .rsplit_once('=')
        .ok_or("expected COLUMN=NAME, such as Country=country_code")?;
    Ok((name(column)?, name(attribute)?))
}

fn filter(text: &str) -> Result<(String, String), &'static str> {
    let (column, value) = text
        .split_once('=')
        .ok_or("expected COLUMN=VALUE, such as Status=Active")?;
    Ok((name(column)?, value.trim().into()))
}

pub fn run(client: &SidecarClient, args: &Args, console: &mut Console) -> anyhow::Result<()> {
    let mut patcher = Importer::new(client, "patch");
    let plan = checked_plan(client, args, &mut patcher)?;
    let printed = print_plan(&plan, args.ttl, console);
    let mut result = ChangeLimit::check(args.max_changes, &plan);
    let mut written = 0;
    if result.is_ok() && !args.dry_run {
        // This hides the error's type, because a closed pipe would otherwise count as success.
        printed.map_err(|error| anyhow!("cannot print the plan: {error}\nNothing was written."))?;
        // Removals come first, so that a leaver does not wait for all the renewals.
        let removed = Importer::new(client, "delete").write(&plan.deletes);
        let removed = removed.map_err(|stopped| Stopped { done: 0, ..stopped });
        match removed.and_then(|_| patcher.write(&plan.patches)) {
            Ok(count) => written = count,
            Err(Stopped { error, done, .. }) => {
                written = done;
                let total = plan.patches.len();
                result = Err(anyhow!(
                    "{error}\nThe sync stopped after {done} of {total} users. It is safe to run it again."
                ));
            }
        }
    }
    let printed = print_end(written, result.is_ok(), args, console);
    result.and(printed)
}

/// Reads the file, compares it with the store, and has the sidecar validate every write.
fn checked_plan(
    client: &SidecarClient,
    args: &Args,
    patcher: &mut Importer,
) -> anyhow::Result<Plan> {
    let mapping = Mapping {
        id: args.id.clone(),
        attributes: args.map.clone(),
        filters: args.filters.clone(),
    };
    let mut file = args.format.read(&args.file, Some(&mapping), client)?;
    if !file.overrides.is_empty() {
        print_note("The file's overrides are skipped, because a sync never changes overrides.");
    }
    let mut sooner = 0;
    expiry::set_expiries(&mut file, |own| {
        let own = own.filter(|own| own.remaining() < args.ttl.remaining());
        sooner += usize::from(own.is_some());
        own.or(Some(args.ttl))
    });
    if sooner > 0 {
        let users = user_count(sooner);
        print_note(&format!(
            "The file gives {users} an earlier expiry than --ttl. A row that has expired counts as missing."
        ));
    }
    let mut plan = Plan::make(client, &args.source, args.ttl, &mut file)
        .map_err(|error| anyhow!("{error:#}\nNothing was written."))?;
    let check = patcher.validate(&plan.patches, &mut file.errors);
    ensure_valid(&file, check)?;
    if let Err(error) = plan.find_overrides(client) {
        print_note(&format!(
            "The plan does not say which removed users have overrides: {error:#}"
        ));
    }
    Ok(plan)
}

fn print_plan(plan: &Plan, expiry: Expiry, console: &mut Console) -> anyhow::Result<()> {
    if console.wants_json {
        report::start_json(plan, expiry, &mut console.out)?;
    } else {
        report::write_text(plan, expiry, &mut console.out)?;
    }
    Ok(console.out.flush()?)
}

fn print_end(
    written: usize,
    has_succeeded: bool,
    args: &Args,
    console: &mut Console,
) -> anyhow::Result<()> {
    if console.wants_json {
        report::finish_json(written, &mut console.out)?;
    } else if has_succeeded && args.dry_run {
        writeln!(console.out, "The file is valid. Nothing was written.")?;
    } else if has_succeeded {
        writeln!(console.out, "Wrote {}.", user_count(written))?;
    }
    Ok(console.out.flush()?)
}
