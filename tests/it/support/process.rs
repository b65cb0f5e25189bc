//! Runs the child processes of a test, captures their output, and kills them when the test ends.

use std::{
    fs::OpenOptions,
    net::{Ipv4Addr, TcpStream},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
};

pub use rustix::process::Signal;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, kill_process, setrlimit};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{eventually, project_file};

/// Finds a program. It tries the variable of that name in upper case, such as `$OPA`, then the
/// folder in which `scripts/test` installs tools, then the `PATH`.
pub fn tool(name: &str) -> Command {
    let named = std::env::var_os(name.to_uppercase())
        .filter(|path| !path.is_empty())
        .map(PathBuf::from);
    let installed = Some(project_file("target/tools/bin").join(name)).filter(|path| path.exists());
    Command::new(named.or(installed).unwrap_or_else(|| name.into()))
}

/// Raises the open file limit to its maximum, for a test that opens hundreds of connections.
pub fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
}

/// A child process that is killed on drop. If the test is failing, its last output is printed.
pub struct Process {
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let sink = || OpenOptions::new().append(true).open(output.path()).unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(sink())
            .stderr(sink())
            .spawn();
        let program = command.get_program().display();
        let child = child.unwrap_or_else(|error| {
            panic!("cannot run {program}: {error}; scripts/test installs it")
        });
        Self { child, output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns the peak resident memory so far.
    pub fn peak_mib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kib = peak.unwrap().split_whitespace().next().unwrap();
        kib.parse::<u64>().unwrap() / 1024
    }

    /// Returns what has been written to standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap()).into()
    }

    /// Returns the JSON log lines whose `field` is `value`.
    pub fn logged(&self, field: &str, value: &str) -> Vec<Value> {
        let output = self.output();
        let lines = output
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.filter(|line| line[field] == value).collect()
    }

    /// Waits like [`eventually`], but fails at once if the process exits first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        eventually(what, || {
            let ended = self.child.try_wait().unwrap();
            let is_met = condition(self);
            assert!(is_met || ended.is_none(), "the process ended before {what}");
            is_met
        });
    }

    /// Returns the line that `serve`, `dev` and `webhook` log with their addresses.
    pub fn wait_for_listening(&mut self) -> Value {
        self.wait_until("it listens", |process| {
            !process.logged("message", "listening").is_empty()
        });
        self.logged("message", "listening").remove(0)
    }

    pub fn wait_for_port(&mut self, port: u16) {
        self.wait_until("its port opens", |_| {
            TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually("the process ends", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            eprintln!(
                "--- process {} ---\n{}",
                self.id(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}
