//! Tests of the `users` command against a running sidecar, and their shared helpers.

mod commands;
mod declared;
mod exporters;
mod history;
mod imported_overrides;
mod imports;
mod limits;
mod lists;
mod overrides;
mod round_trip;
mod sheets;
mod sync;
mod sync_guards;
mod terminal;
mod time_limits;
mod token_command;

use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// Runs the `users` command against a sidecar of its own, with an admin's token.
struct UsersCli {
    sidecar: Sidecar,
    directory: TempDir,
    platform: Platform,
}

impl UsersCli {
    fn new() -> Self {
        Self::with(|settings| settings)
    }

    fn with(change: impl FnOnce(Settings) -> Settings) -> Self {
        let (platform, directory) = (Platform::start(), TempDir::new().unwrap());
        std::fs::write(
            directory.path().join("token.txt"),
            format!("{}\n", platform.admin_token),
        )
        .unwrap();
        Self {
            sidecar: change(platform.settings()).start(),
            directory,
            platform,
        }
    }

    /// Gives `command` the working directory and the variables that `users` needs.
    fn with_environment(&self, mut command: Command) -> Command {
        command
            .current_dir(&self.directory)
            .env("SIDECAR_URL", format!("http://{}", self.sidecar.local));
        command
            .env("SIDECAR_PARTITION", PARTITION)
            .env("SIDECAR_TOKEN_FILE", "token.txt");
        command
    }

    fn run(&self, args: &[&str]) -> CliOutput {
        self.run_with_input(args, "")
    }

    /// Runs arguments that are separated by spaces.
    fn words(&self, args: &str) -> CliOutput {
        self.run(&Vec::from_iter(args.split(' ')))
    }

    fn run_with_input(&self, args: &[&str], input: impl AsRef<[u8]>) -> CliOutput {
        CliOutput::capture(
            self.with_environment(binary()).arg("users").args(args),
            input.as_ref(),
        )
    }

    fn import(&self, file: impl AsRef<[u8]>) -> CliOutput {
        self.run_with_input(&["import", "-"], file)
    }

    /// Returns the stored attributes by user id.
    fn records(&self) -> Value {
        self.sidecar
            .list()
            .into_iter()
            .map(|(user, entry)| (user, entry["user_detail"].clone()))
            .collect()
    }

    fn clear(&self) {
        let users: Vec<_> = self.sidecar.list().into_keys().collect();
        self.sidecar
            .batch(serde_json::json!({"delete": users}))
            .expect(200);
    }
}
