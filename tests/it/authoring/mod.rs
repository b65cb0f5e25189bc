//! Tests of the `policy` command, with real OPA, and their shared helpers.

mod checks;
mod decisions;
mod manual;
mod overrides;
mod policy_service;
mod push;

use std::{fs, path::PathBuf, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const TENANT: &str = "north-sea";

/// A policy author with a working directory, an admin's token, and a sidecar.
struct Author {
    directory: TempDir,
    sidecar: Sidecar,
    platform: Platform,
    version: OpaVersion,
    partition: &'static str,
}

impl Author {
    /// Starts with the folder `policies`, as `init` writes it.
    fn start(version: OpaVersion) -> Self {
        let author = Self::start_with(version, TENANT, |settings| settings);
        author.init("policies");
        author
    }

    fn start_with(
        version: OpaVersion,
        partition: &'static str,
        change: impl FnOnce(Settings) -> Settings,
    ) -> Self {
        let (platform, directory) = (Platform::start(), TempDir::new().unwrap());
        platform.add_member(&platform.admin_token, partition, ADMIN, &[ADMIN_GROUP]);
        fs::write(directory.path().join("token.txt"), &platform.admin_token).unwrap();
        Self {
            sidecar: change(platform.settings()).start(),
            directory,
            platform,
            version,
            partition,
        }
    }

    fn with_environment(&self, mut command: Command) -> Command {
        command
            .current_dir(&self.directory)
            .env("OPA", self.version.command().get_program())
            .env("SIDECAR_URL", format!("http://{}", self.sidecar.local))
            .env("SIDECAR_PARTITION", self.partition)
            .env("SIDECAR_TOKEN_FILE", "token.txt");
        command
    }

    fn run(&self, arguments: &str) -> CliOutput {
        let mut command = self.with_environment(binary());
        CliOutput::capture(command.arg("policy").args(arguments.split(' ')), b"")
    }

    fn users(&self, arguments: &str) {
        let mut command = self.with_environment(binary());
        CliOutput::capture(command.arg("users").args(arguments.split(' ')), b"").ok();
    }

    fn init(&self, folder: &str) {
        self.run(&format!(
            "init {folder} --url http://{}",
            self.sidecar.local
        ))
        .ok();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// Returns a module of the partition, in which `user` is the caller's attributes.
    fn module(&self, name: &str, rules: &str) -> String {
        let root = format!("osdu.partition[{:?}]", self.partition);
        format!(
            "package {root}.{name}\nimport future.keywords.if\nimport data.{root}.userattributes\n\
            user := userattributes.user_detail\n{rules}\n"
        )
    }

    /// Replaces the rule in `policies`, and leaves only one example user in its tests.
    fn write_rule(&self, rules: &str) {
        let examples = r#"example_users := {"ana": {"country_code": "US", "tags": ["a"]}}"#;
        for (name, rules) in [
            ("locationrestriction", rules),
            ("locationrestriction_test", examples),
        ] {
            self.write(&format!("policies/{name}.rego"), self.module(name, rules));
        }
    }

    /// Returns a module of an earlier release, from `tests/fixtures/released`.
    fn released(&self, path: &str) -> String {
        let source = fs::read_to_string(project_file(&format!("tests/fixtures/released/{path}")));
        let root = format!("osdu.partition[{:?}].", self.partition);
        source.unwrap().replace("osdu.partition.osdu.", &root)
    }

    /// Stores each user's attributes.
    fn put(&self, users: Value) {
        let users = users.as_object().unwrap().iter();
        let users = users.map(|(id, detail)| json!({"user_id": id, "user_detail": detail}));
        let lines: Vec<_> = users.map(|user| user.to_string()).collect();
        let mut command = self.with_environment(binary());
        CliOutput::capture(
            command.args(["users", "import", "-"]),
            lines.join("\n").as_bytes(),
        )
        .ok();
    }
}
