//! Runs one `users` subcommand, and prints its result as a table or as JSON.

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{anyhow, ensure};
use serde_json::json;

use super::args::{ChangeArgs, UsersCommand, read_input, valid_user_id};
use crate::{
    client::{
        Confirmation, FetchedRecord, SidecarClient, WriteCondition, import,
        input::{self, FileContents, LineMessage},
        output::{self, ListTable, json_line, progress_spinner, user_count},
    },
    commands::process,
    ops::escaped,
};

pub struct UsersSession {
    pub client: SidecarClient,
    pub out: BufWriter<io::Stdout>,
    pub wants_json: bool,
}

impl UsersSession {
    pub fn run(&mut self, command: UsersCommand) -> anyhow::Result<()> {
        match command {
            UsersCommand::List if self.wants_json => self.list_as_json(),
            UsersCommand::List => self.list_as_table(),
            UsersCommand::Export => self.export(),
            UsersCommand::Get { user } => {
                self.print_record(&user, self.client.get(valid_user_id(&user)?)?)
            }
            UsersCommand::Put { change, if_absent } => {
                let user = valid_user_id(&change.target.user)?;
                let condition = if if_absent {
                    WriteCondition::IfAbsent
                } else {
                    change.target.condition()
                };
                self.print_confirmation(self.client.put(
                    user,
                    &request_body(&change)?,
                    &condition,
                )?)
            }
            UsersCommand::Patch(change) => {
                let user = valid_user_id(&change.target.user)?;
                let condition = change.target.condition();
                self.print_record(
                    user,
                    self.client
                        .patch(user, &request_body(&change)?, &condition)?,
                )
            }
            UsersCommand::Delete(target) => {
                let user = valid_user_id(&target.user)?;
                self.print_confirmation(self.client.delete(user, &target.condition())?)
            }
            UsersCommand::Import {
                file,
                dry_run,
                encoding,
            } => self.import(input::read(&read_input(&file)?, encoding)?, dry_run),
        }
    }

    fn print(&mut self, json: &str, text: &str) -> anyhow::Result<()> {
        if self.wants_json {
            Ok(writeln!(self.out, "{}", json_line(json))?)
        } else {
            Ok(writeln!(self.out, "{}", text.trim_end())?)
        }
    }

    fn print_record(&mut self, user: &str, record: FetchedRecord) -> anyhow::Result<()> {
        let table = output::record_table(user, &record);
        self.print(&serde_json::to_string(&record)?, &table)
    }

    fn print_confirmation(&mut self, confirmation: Confirmation) -> anyhow::Result<()> {
        let text = escaped(&confirmation.detail);
        self.print(&serde_json::to_string(&confirmation)?, &text)
    }

    fn list_as_table(&mut self) -> anyhow::Result<()> {
        let mut table = ListTable::default();
        let progress = progress_spinner("Listing");
        let count = self.client.list(|entry| {
            progress.inc(1);
            table.add(entry)
        })?;
        drop(progress);
        writeln!(self.out, "{}{}", table.render(), user_count(count))?;
        Ok(())
    }

    /// Prints entries as they arrive. The object is closed only if the list is complete, so that
    /// truncated output does not parse.
    fn list_as_json(&mut self) -> anyhow::Result<()> {
        let mut prefix = "{\"users\":[\n";
        let count = self.client.list(|entry| {
            write!(self.out, "{prefix}{}", json_line(entry.get()))?;
            prefix = ",\n";
            Ok(())
        })?;
        let prefix = if count == 0 { "{\"users\":[" } else { "\n" };
        Ok(writeln!(self.out, "{prefix}],\"count\":{count}}}")?)
    }

    fn export(&mut self) -> anyhow::Result<()> {
        // On a terminal, a spinner would be drawn among the records.
        let progress = (!io::stdout().is_terminal()).then(|| progress_spinner("Exporting"));
        self.client.list(|entry| {
            if let Some(progress) = &progress {
                progress.inc(1);
            }
            Ok(writeln!(self.out, "{}", json_line(entry.get()))?)
        })?;
        Ok(())
    }

    fn import(&mut self, mut file: FileContents, is_dry_run: bool) -> anyhow::Result<()> {
        self.validate(&mut file)?;
        let checked = file.entries.len();
        let users = user_count(checked);
        let verb = if is_dry_run {
            "would replace"
        } else {
            "replaces"
        };
        print_note(&format!(
            "The file has {users}. Each one's row {verb} their whole record."
        ));

        let expired = Vec::from_iter(file.entries.iter().filter(|it| import::is_expired(it)));
        if let Some(first) = expired.first() {
            print_note(&format!(
                "But expires_at has passed for {}, as on line {}. Their records stay as they are.",
                user_count(expired.len()),
                first.line
            ));
        }
        if is_dry_run {
            let skipped = file.skipped.len() + expired.len();
            let counts = json!({"checked": checked, "written": 0, "skipped": skipped});
            return self.print(
                &counts.to_string(),
                "The file is valid. Nothing was written.",
            );
        }
        let written = import::write(&self.client, &file.entries)?;
        let skipped = file.skipped.len() + checked.saturating_sub(written);
        let counts = json!({"checked": checked, "written": written, "skipped": skipped});
        self.print(
            &counts.to_string(),
            &format!("Wrote {}.", user_count(written)),
        )
    }

    /// Prints the file's notes, and the errors that the parser or the sidecar finds in it. Fails if
    /// there is any error.
    fn validate(&self, file: &mut FileContents) -> anyhow::Result<()> {
        for note in &file.notes {
            print_note(note);
        }
        for LineMessage { line, text } in &file.skipped {
            print_note(&format!("line {line}: skipped, as {text}"));
        }
        let result = import::validate(&self.client, &file.entries, &mut file.errors);
        file.errors.sort();
        for LineMessage { line, text } in &file.errors {
            print_note(&format!("line {line}: {text}"));
        }
        result.map_err(|error| anyhow!("{error:#}\nNothing was written."))?;
        ensure!(
            file.errors.is_empty(),
            "nothing was written; fix the lines above"
        );
        Ok(())
    }
}

fn request_body(change: &ChangeArgs) -> anyhow::Result<String> {
    let mut notes = Vec::new();
    let body = change.body(&mut notes)?;
    notes.iter().for_each(|note| print_note(note));
    Ok(body)
}

fn print_note(note: &str) {
    process::print_error(escaped(note));
}
