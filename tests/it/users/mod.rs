//! Tests of the `users` command against a running sidecar, and their shared helpers.

mod commands;
mod exporters;
mod imports;
mod limits;
mod round_trip;
mod sheets;
mod terminal;
mod time_limits;

use std::{
    io::Write,
    process::{Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// Runs the `users` command against a sidecar of its own, with an admin's token.
struct UsersCli {
    sidecar: Sidecar,
    directory: TempDir,
    platform: Platform,
}

#[derive(Debug)]
struct CliOutput {
    code: i32,
    stdout: String,
    stderr: String,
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

impl CliOutput {
    fn capture(command: &mut Command, input: &[u8]) -> Self {
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        // The command may exit without reading its input.
        let _ = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self {
            code: output.status.code().unwrap(),
            stdout,
            stderr,
        }
    }

    #[track_caller]
    fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{self:?}");
        self
    }

    #[track_caller]
    fn json(self) -> Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }

    #[track_caller]
    fn notes(self, messages: &[&str]) {
        assert!(
            self.code == 0 && messages.iter().all(|text| self.stderr.contains(text)),
            "{messages:?}: {self:?}"
        );
    }

    #[track_caller]
    fn fails_with(&self, messages: &[&str]) {
        assert!(
            self.code == 1 && messages.iter().all(|text| self.stderr.contains(text)),
            "{messages:?}: {self:?}"
        );
    }
}
