//! Runs one `users` subcommand, and prints its result as a table or as JSON.

use serde_json::json;

use super::{
    args::{TargetArgs, UsersCommand},
    import, list, overrides, sync,
    user_input::valid_user_id,
};
use crate::{
    client::{
        Confirmation, FetchedRecord, SidecarClient, WriteCondition,
        output::{self, override_count},
    },
    commands::console::{Console, print_note},
    ops::escaped,
};

pub struct UsersSession<'a> {
    pub client: SidecarClient,
    pub console: &'a mut Console,
}

impl UsersSession<'_> {
    pub fn run(&mut self, command: UsersCommand) -> anyhow::Result<()> {
        match command {
            UsersCommand::List(args) => list::run(&self.client, &args, self.console),
            UsersCommand::Export => list::export(&self.client, self.console),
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
                let confirmation = self.client.put(user, &change.body()?, &condition)?;
                overrides::note_active(&self.client, user);
                self.print_confirmation(confirmation)
            }
            UsersCommand::Patch(change) => {
                let user = valid_user_id(&change.target.user)?;
                let condition = change.target.condition();
                let record = self.client.patch(user, &change.body()?, &condition)?;
                overrides::note_active(&self.client, user);
                self.print_record(user, record)
            }
            UsersCommand::Delete {
                target,
                with_overrides: false,
            } => self.delete(&target),
            UsersCommand::Delete { target, .. } => self.erase(&target),
            UsersCommand::Override(command) => overrides::run(&self.client, command, self.console),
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

    fn delete(&mut self, target: &TargetArgs) -> anyhow::Result<()> {
        let user = valid_user_id(&target.user)?;
        let deleted = self.client.delete(user, &target.condition())?;
        if let Some(count) = deleted.other_fields.get("overrides_remaining") {
            let remaining = match count.as_u64() {
                Some(count) => format!("still has {}", override_count(count as usize)),
                None => "may still have overrides".into(),
            };
            print_note(&format!(
                "{user} {remaining}, which would apply to a new record. To erase the user completely, run this again with --with-overrides."
            ));
        }
        self.print_confirmation(deleted)
    }

    fn erase(&mut self, target: &TargetArgs) -> anyhow::Result<()> {
        let user = valid_user_id(&target.user)?;
        let (had_record, count) = self.client.erase(user, &target.condition())?;
        let record = if had_record { "1 record" } else { "0 records" };
        let detail = format!("Deleted {record} and {}.", override_count(count));
        let json =
            json!({"detail": detail, "record_deleted": had_record, "overrides_removed": count});
        self.console.print(&json.to_string(), &detail)
    }
}
