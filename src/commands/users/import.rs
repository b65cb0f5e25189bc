//! Runs `users import`: reads the file, has it checked, says what it will do, and writes it.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use encoding_rs::Encoding;
use serde::Serialize;

use super::files::read_input;
use crate::{
    client::{
        SidecarClient,
        expiry::{self, ExpirySummary},
        import::Importer,
        input::{self, FileContents},
        output::user_count,
    },
    commands::console::{Console, print_note},
    config::parse,
    record::Ttl,
};

/// A file can have a note for each of thousands of columns.
const MAX_NOTES: usize = 40;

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

#[derive(Serialize)]
struct ImportCounts {
    checked: usize,
    written: usize,
    skipped: usize,
}

pub fn run(client: &SidecarClient, args: &ImportArgs, console: &mut Console) -> anyhow::Result<()> {
    let counts = import(client, args)?;
    let text = if args.dry_run {
        "The file is valid. Nothing was written.".into()
    } else {
        format!("Wrote {}.", user_count(counts.written))
    };
    console.print(&serde_json::to_string(&counts)?, &text)
}

fn import(client: &SidecarClient, args: &ImportArgs) -> anyhow::Result<ImportCounts> {
    let mut file = input::read(&read_input(&args.file)?, args.encoding, &args.null)?;
    let with_own_expiry = match args.ttl {
        Some(ttl) => expiry::set_default_ttl(&mut file.entries, ttl)?,
        None => 0,
    };
    let mut importer = Importer::new(client);
    validate(&mut importer, &mut file)?;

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
    expiries.notes().iter().for_each(|note| print_note(note));
    if with_own_expiry > 0 {
        let users = user_count(with_own_expiry);
        print_note(&format!(
            "--ttl does not apply to {users} with a ttl or expires_at in the file."
        ));
    }
    if args.dry_run {
        let skipped = file.skipped + expiries.expired;
        return Ok(ImportCounts {
            checked,
            written: 0,
            skipped,
        });
    }

    let written = importer.write(&file.entries)?;
    if written > 0
        && let Some(note) = expiries.default_ttl_note(client)
    {
        print_note(&note);
    }
    let skipped = file.skipped + checked.saturating_sub(written);
    Ok(ImportCounts {
        checked,
        written,
        skipped,
    })
}

/// Prints the file's notes, and the errors that the parser or the sidecar finds in it. Fails if
/// there is any error.
fn validate(importer: &mut Importer, file: &mut FileContents) -> anyhow::Result<()> {
    file.notes
        .iter()
        .take(MAX_NOTES)
        .for_each(|note| print_note(note));
    if file.notes.len() > MAX_NOTES {
        print_note(&format!(
            "  and {} more notes",
            file.notes.len() - MAX_NOTES
        ));
    }
    file.warnings
        .render()
        .iter()
        .for_each(|line| print_note(line));
    let result = importer.validate(&file.entries, &mut file.errors);
    file.errors
        .render()
        .iter()
        .for_each(|line| print_note(line));
    result.map_err(|error| anyhow!("{error:#}\nNothing was written."))?;
    ensure!(
        file.errors.is_empty(),
        "nothing was written; fix the lines above"
    );
    Ok(())
}
