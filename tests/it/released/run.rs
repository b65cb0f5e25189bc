//! Runs a command to its end, and compares its exit code and output.

use std::{
    fs::{self, File},
    process::Stdio,
};

use serde::Deserialize;
use serde_json::Value;

use super::{
    environment::{Environment, Variables},
    pattern::{compare, json_or_text},
};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Run {
    arguments: Vec<String>,
    #[serde(default)]
    set: Variables,
    stdin: Option<String>,
    exits: i32,
    stdout: Option<Value>,
    /// A pattern for standard output as an array of lines, which suits JSON Lines.
    stdout_lines: Option<Value>,
    /// Standard output is written to this file, for a later command to read.
    save_stdout: Option<String>,
}

impl Run {
    pub fn check(&self, environment: &Environment, mut set: Variables) -> Result<(), String> {
        set.extend(self.set.clone());
        let stdin = self
            .stdin
            .as_ref()
            .map(|path| File::open(environment.expand(path)).unwrap());
        let output = environment
            .settings(&set)
            .command(&self.arguments[0])
            .args(
                self.arguments[1..]
                    .iter()
                    .map(|word| environment.expand(word)),
            )
            .stdin(stdin.map_or(Stdio::null(), Stdio::from))
            .output()
            .unwrap();
        if let Some(path) = &self.save_stdout {
            fs::write(environment.expand(path), &output.stdout).unwrap();
        }
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        [
            (
                "exit code",
                &Some(self.exits.into()),
                output.status.code().into(),
            ),
            ("stdout", &self.stdout, json_or_text(&stdout)),
            (
                "lines",
                &self.stdout_lines,
                stdout.lines().map(json_or_text).collect(),
            ),
        ]
        .into_iter()
        .try_for_each(|(part, pattern, actual)| match pattern {
            Some(pattern) => compare(part, pattern, Some(&actual)),
            None => Ok(()),
        })
        .map_err(|difference| {
            format!(
                "{}: {difference}\n{stdout}{stderr}",
                self.arguments.join(" ")
            )
        })
    }
}
