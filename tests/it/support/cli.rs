//! Runs one of the commands that people use, and checks what it prints.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use serde_json::Value;

use super::{Process, binary, tool};

#[derive(Debug)]
pub struct CliOutput {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl CliOutput {
    pub fn capture(command: &mut Command, input: &[u8]) -> Self {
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
    pub fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }

    #[track_caller]
    pub fn notes(self, messages: &[&str]) {
        assert!(
            self.code == 0 && messages.iter().all(|text| self.stderr.contains(text)),
            "{messages:?}: {self:?}"
        );
    }

    #[track_caller]
    pub fn fails_with(&self, messages: &[&str]) {
        assert!(
            self.code == 1 && messages.iter().all(|text| self.stderr.contains(text)),
            "{messages:?}: {self:?}"
        );
    }
}

/// Returns what a real pseudo-terminal shows for the binary's `arguments`, which a shell interprets.
/// `prepare` sets the working directory and the variables.
pub fn on_terminal(arguments: &str, prepare: impl FnOnce(Command) -> Command) -> String {
    let mut script = prepare(tool("script"));
    script
        .env("PROGRAM", binary().get_program())
        .env("TERM", "xterm")
        .env("SHELL", "/bin/sh");
    let line = format!("stty cols 100 rows 30; \"$PROGRAM\" {arguments}");
    let mut process = Process::spawn(script.args(["--quiet", "--command", &line, "/dev/null"]));
    process.wait_for_exit();
    process.output().replace("\r\n", "\n")
}
