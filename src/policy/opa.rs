//! Runs the `opa` program on the files of one folder.

use std::{
    env,
    io::{self, Write},
    path::{self, Path, PathBuf},
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;

/// OPA ran, and exited with an error. The text is its own output.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OpaFailure(String);

pub struct Opa {
    program: PathBuf,
    directory: PathBuf,
}

impl Opa {
    /// Uses `$OPA`, or else the `opa` on the `PATH`.
    pub fn new(directory: &Path) -> io::Result<Self> {
        let named = env::var_os("OPA").filter(|name| !name.is_empty());
        let mut program = PathBuf::from(named.unwrap_or_else(|| "opa".into()));
        if program.components().count() > 1 {
            program = path::absolute(program)?;
        }
        Ok(Self {
            program,
            directory: directory.into(),
        })
    }

    /// Returns OPA's standard output. It runs inside the folder, because it would read a colon in
    /// the folder's name as a separator.
    pub fn run(&self, arguments: &[&str], input: &[u8]) -> anyhow::Result<String> {
        let mut command = Command::new(&self.program);
        command.args(arguments).current_dir(&self.directory);
        // OPA exits soon, so collecting garbage less often saves time and costs little memory.
        command.env("GOGC", "400").stdin(Stdio::piped());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| {
            anyhow!(
                "cannot run {}: {error}. Install OPA from \
                https://www.openpolicyagent.org/docs#running-opa, in the version that your \
                platform runs. Put it on the PATH, or set OPA to its path",
                self.program.display()
            )
        })?;
        let stdin = child.stdin.take();
        let output = thread::scope(|scope| {
            // OPA may exit without reading its input, and its own error then says why.
            scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input)));
            child.wait_with_output()
        })?;
        if output.status.success() {
            return String::from_utf8(output.stdout).context("OPA's output is not UTF-8");
        }
        let text = [output.stdout, output.stderr].concat();
        match String::from_utf8_lossy(&text).trim() {
            "" => Err(anyhow!("OPA ended with {}", output.status)),
            text => Err(OpaFailure(text.into()).into()),
        }
    }

    /// Evaluates a query that is always defined, such as a comprehension.
    pub fn evaluate<T: DeserializeOwned>(
        &self,
        files: &[&str],
        query: &str,
        input: &str,
    ) -> anyhow::Result<T> {
        let mut arguments = vec!["eval", "--format=raw", "--stdin-input"];
        arguments.extend(files.iter().flat_map(|file| ["--data", file]));
        arguments.push(query);
        let json = self.run(&arguments, input.as_bytes())?;
        serde_json::from_str(&json).context("OPA's result has an unexpected form")
    }
}
