//! Runs `users import`: reads the file, has it checked, says what it will do, and writes it.

use std::path::PathBuf;

use anyhow::anyhow;
use serde::Serialize;

use super::files::{FormatArgs, ensure_valid, print_notes};
use crate::{
    client::{
        SidecarClient,
        expiry::{self, ExpirySummary},
        import::{Importer, Stopped},
        import_overrides::OverrideImport,
        output::user_count,
    },
    commands::console::{Console, print_note},
    record::Expiry,
};

#[derive(clap::Args)]
pub struct ImportArgs {
    /// JSON Lines, or CSV with a user_id column, of up to 512 MiB; - reads standard input
    pub file: PathBuf,
    /// Check the file, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// When a record expires, if its row has no ttl or expires_at: a time such as 3d, a date, or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = expiry::parse_ttl)]
    pub ttl: Option<Expiry>,
    #[command(flatten)]
    format: FormatArgs,
}

#[derive(Serialize)]
struct ImportCounts {
    #[serde(flatten)]
    records: Counts,
    #[serde(skip_serializing_if = "Option::is_none")]
    overrides: Option<Counts>,
}

#[derive(Serialize)]
struct Counts {
    checked: usize,
    written: usize,
    skipped: usize,
}

pub fn run(client: &SidecarClient, args: &ImportArgs, console: &mut Console) -> anyhow::Result<()> {
    let counts = import(client, args)?;
    let users = user_count(counts.records.written);
    let text = match &counts.overrides {
        _ if args.dry_run => "The file is valid. Nothing was written.".into(),
        Some(Counts {
            written, checked, ..
        }) => format!("Wrote {users}, and {written} of {checked} overrides."),
        None => format!("Wrote {users}."),
    };
    console.print(&serde_json::to_string(&counts)?, &text)
}

fn import(client: &SidecarClient, args: &ImportArgs) -> anyhow::Result<ImportCounts> {
    let mut file = args.format.read(&args.file, None, client)?;
    let mut with_own_expiry = 0;
    expiry::set_expiries(&mut file, |own| {
        with_own_expiry += usize::from(own.and(args.ttl).is_some());
        own.or(args.ttl)
    });
    let overrides = OverrideImport::parse(&file.overrides, &mut file.errors);
    let mut importer = Importer::new(client, "users");
    let check = importer.validate(&file.entries, &mut file.errors);
    let mut override_notes = Vec::new();
    let check = check.and_then(|()| {
        override_notes = overrides.compare_with_stored(client, &mut file.errors)?;
        overrides.validate(client, &mut file.errors)
    });
    ensure_valid(&file, check)?;

    let checked = file.entries.len();
    let users = user_count(checked);
    let verb = if args.dry_run {
        "would replace"
    } else {
        "replaces"
    };
    print_note(&format!(
        "The file has {users}. Each one's row {verb} their whole record."
    ));
    let expiries = ExpirySummary::of(&file.entries);
    print_notes(&expiries.notes());
    if with_own_expiry > 0 {
        let users = user_count(with_own_expiry);
        print_note(&format!(
            "--ttl does not apply to {users} with a ttl or expires_at in the file."
        ));
    }
    let mut records = Counts {
        checked,
        written: 0,
        skipped: file.skipped + expiries.expired,
    };
    let mut override_counts = Counts {
        checked: file.overrides.len(),
        written: 0,
        skipped: file.overrides.len() - overrides.pending_count(),
    };
    if override_counts.checked > 0 {
        print_note(&format!(
            "Overrides in the file: {}, of which {} have ended and are skipped. Each other one {verb} its user's override of that name.",
            override_counts.checked, overrides.ended
        ));
    }
    print_notes(&override_notes);

    if !args.dry_run {
        // Overrides come first, so that a suspended user is never allowed in between.
        override_counts.written = overrides.write(client)?;
        override_counts.skipped = override_counts.checked - override_counts.written;
        records.written = importer.write(&file.entries).map_err(|stopped| {
            let Stopped { error, done, lines: (first, last) } = stopped;
            anyhow!(
                "{error}\nThe import stopped after {done} of {checked} users. Those before line {first} are done, \
                 those up to line {last} may be, and the rest are not. It is safe to run it again."
            )
        })?;
        records.skipped = file.skipped + checked.saturating_sub(records.written);
    }
    if records.written > 0 {
        print_notes(&expiries.default_ttl_note(client));
    }
    let overrides = Some(override_counts).filter(|it| it.checked > 0);
    Ok(ImportCounts { records, overrides })
}
