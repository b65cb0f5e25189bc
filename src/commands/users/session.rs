//! Does what was asked, and shows the result as a table or as JSON.

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{anyhow, ensure};
use serde_json::json;

use super::action::{Action, checked, read_input};
use crate::{
    client::{
        Condition, Done, Found, Progress, Sidecar, import,
        input::{self, Contents, Remark},
        output::{self, ListTable, count_of_users, json_line},
    },
    commands::process,
    ops::escaped,
};

pub struct Session {
    pub sidecar: Sidecar,
    pub out: BufWriter<io::Stdout>,
    pub wants_json: bool,
}

impl Session {
    pub fn run(&mut self, action: Action) -> anyhow::Result<()> {
        match action {
            Action::List if self.wants_json => self.list_as_json(),
            Action::List => self.list_as_table(),
            Action::Export => self.export(),
            Action::Get { user } => self.show_record(&user, self.sidecar.get(checked(&user)?)?),
            Action::Put { change, if_absent } => {
                let condition = if if_absent {
                    Condition::IsAbsent
                } else {
                    change.target.condition()
                };
                self.show_done(self.sidecar.put(
                    checked(&change.target.user)?,
                    &change.body()?,
                    &condition,
                )?)
            }
            Action::Patch(change) => {
                let (user, condition) = (checked(&change.target.user)?, change.target.condition());
                self.show_record(user, self.sidecar.patch(user, &change.body()?, &condition)?)
            }
            Action::Delete(target) => self.show_done(
                self.sidecar
                    .delete(checked(&target.user)?, &target.condition())?,
            ),
            Action::Import {
                file,
                dry_run,
                encoding,
            } => self.import(input::read(&read_input(&file)?, encoding)?, dry_run),
        }
    }

    fn show(&mut self, json: &str, for_people: &str) -> anyhow::Result<()> {
        match self.wants_json {
            true => Ok(writeln!(self.out, "{}", json_line(json))?),
            false => Ok(writeln!(self.out, "{}", for_people.trim_end())?),
        }
    }

    fn show_record(&mut self, user: &str, found: Found) -> anyhow::Result<()> {
        self.show(
            &serde_json::to_string(&found)?,
            &output::record_table(user, &found),
        )
    }

    fn show_done(&mut self, done: Done) -> anyhow::Result<()> {
        self.show(&serde_json::to_string(&done)?, &escaped(&done.detail))
    }

    fn list_as_table(&mut self) -> anyhow::Result<()> {
        let (mut table, progress) = (ListTable::default(), Progress::counting("Listing"));
        let count = self
            .sidecar
            .list(|entry| table.add(entry).map(|()| progress.add(1)))?;
        drop(progress);
        Ok(writeln!(
            self.out,
            "{}{}",
            table.sorted(),
            count_of_users(count)
        )?)
    }

    /// As the sidecar sends it, so one that is cut does not parse.
    fn list_as_json(&mut self) -> anyhow::Result<()> {
        let mut before = "{\"users\":[\n";
        let count = self.sidecar.list(|entry| {
            let before = std::mem::replace(&mut before, ",\n");
            Ok(write!(self.out, "{before}{}", json_line(entry.get()))?)
        })?;
        let start = if count == 0 { "{\"users\":[" } else { "\n" };
        Ok(writeln!(self.out, "{start}],\"count\":{count}}}")?)
    }

    fn export(&mut self) -> anyhow::Result<()> {
        let progress = match io::stdout().is_terminal() {
            true => Progress::hidden(),
            false => Progress::counting("Exporting"),
        };
        self.sidecar.list(|entry| {
            progress.add(1);
            Ok(writeln!(self.out, "{}", json_line(entry.get()))?)
        })?;
        Ok(())
    }

    fn import(&mut self, contents: Contents, is_dry_run: bool) -> anyhow::Result<()> {
        let Contents {
            entries,
            mut faults,
            skipped,
            notes,
            ..
        } = contents;
        notes.iter().for_each(|note| tell(note));
        for Remark { line, text } in &skipped {
            tell(&format!("line {line}: skipped, as {text}"));
        }
        let checked = import::check(&self.sidecar, &entries, &mut faults);
        faults.sort();
        for Remark { line, text } in &faults {
            tell(&format!("line {line}: {text}"));
        }
        checked.map_err(|error| anyhow!("{error:#}\nNothing was written."))?;
        ensure!(
            faults.is_empty(),
            "nothing was written; mend the lines above"
        );

        let (users, skipped) = (count_of_users(entries.len()), skipped.len());
        let verb = if is_dry_run {
            "would replace"
        } else {
            "replaces"
        };
        tell(&format!(
            "The file has {users}. Each one's row {verb} their whole record."
        ));
        let lapsed = import::lapsed_lines(&entries);
        if let Some(line) = lapsed.first() {
            tell(&format!(
                "But expires_at has passed for {}, as on line {line}. Their records stay as they are.",
                count_of_users(lapsed.len())
            ));
        }
        if is_dry_run {
            let skipped = skipped + lapsed.len();
            let counts = json!({"checked": entries.len(), "written": 0, "skipped": skipped});
            return self.show(
                &counts.to_string(),
                "The file is good. Nothing was written.",
            );
        }
        let written = import::write(&self.sidecar, &entries)?;
        let expired = entries.len().saturating_sub(written);
        let counts =
            json!({"checked": entries.len(), "written": written, "skipped": skipped + expired});
        self.show(
            &counts.to_string(),
            &format!("Wrote {}.", count_of_users(written)),
        )
    }
}

fn tell(note: &str) {
    process::tell(escaped(note));
}
