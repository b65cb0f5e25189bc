//! Runs one `users` subcommand, and prints its result as a table or as JSON.

use std::io::{self, IsTerminal, Write};

use indicatif::ProgressBar;

use super::{
    args::{ChangeArgs, UsersCommand},
    import, sync,
};
use crate::{
    client::{
        Confirmation, FetchedRecord, SidecarClient, WriteCondition, input,
        output::{self, ListTable, entry_line, progress_spinner, user_count},
    },
    commands::console::{Console, print_note},
    ops::escaped,
    record::UserId,
};

pub struct UsersSession<'a> {
    pub client: SidecarClient,
    pub console: &'a mut Console,
}

impl UsersSession<'_> {
    pub fn run(&mut self, command: UsersCommand) -> anyhow::Result<()> {
        match command {
            UsersCommand::List if self.console.wants_json => self.list_as_json(),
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
            UsersCommand::Import(args) => import::run(&self.client, &args, self.console),
            UsersCommand::Sync(args) => sync::run(&self.client, &args, self.console),
            UsersCommand::History(_) => unreachable!("history needs no session"),
        }
    }

    fn print_record(&mut self, user: &str, record: FetchedRecord) -> anyhow::Result<()> {
        let table = output::record_table(user, &record);
        self.console.print(&serde_json::to_string(&record)?, &table)
    }

    fn print_confirmation(&mut self, confirmation: Confirmation) -> anyhow::Result<()> {
        let text = escaped(&confirmation.detail);
        self.console
            .print(&serde_json::to_string(&confirmation)?, &text)
    }

    fn list_as_table(&mut self) -> anyhow::Result<()> {
        let mut table = ListTable::default();
        let count = self
            .client
            .list(progress_spinner("Listing"), |entry| table.add(entry))?;
        writeln!(self.console.out, "{}{}", table.render(), user_count(count))?;
        Ok(())
    }

    /// The object is closed only if the list is complete, so that truncated output does not parse.
    fn list_as_json(&mut self) -> anyhow::Result<()> {
        let mut prefix = "{\"users\":[\n";
        let count = self.client.list(ProgressBar::hidden(), |entry| {
            write!(self.console.out, "{prefix}{}", entry_line(entry))?;
            prefix = ",\n";
            Ok(())
        })?;
        let prefix = if count == 0 { "{\"users\":[" } else { "\n" };
        Ok(writeln!(self.console.out, "{prefix}],\"count\":{count}}}")?)
    }

    fn export(&mut self) -> anyhow::Result<()> {
        let progress = if io::stdout().is_terminal() {
            ProgressBar::hidden()
        } else {
            progress_spinner("Exporting")
        };
        self.client.list(progress, |entry| {
            Ok(writeln!(self.console.out, "{}", entry_line(entry))?)
        })?;
        Ok(())
    }
}

/// Validates a user id before it goes into a URL, where an empty one would select another route.
fn valid_user_id(user: &str) -> anyhow::Result<&str> {
    UserId::new(user)?;
    if let Some(lookalike) = input::describe_lookalike(user) {
        print_note(&format!("{lookalike}. If it was pasted, retype it."));
    }
    Ok(user)
}

fn request_body(change: &ChangeArgs) -> anyhow::Result<String> {
    let mut notes = Vec::new();
    let body = change.body(&mut notes)?;
    notes.iter().for_each(|note| print_note(note));
    Ok(body)
}
