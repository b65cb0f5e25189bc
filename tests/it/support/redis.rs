use std::process::Command;

use tempfile::TempDir;

use super::{Process, free_port, tool};

/// A real `redis-server` that keeps nothing on disk.
pub struct Redis {
    pub process: Process,
    pub port: u16,
    command: Command,
    _folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// `options` are further words for its command line.
    pub fn start_with(options: &[&str]) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let mut command = tool("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &port.to_string(),
        ]);
        command.args(options).current_dir(folder.path());
        let mut process = Process::spawn(&mut command);
        process.wait_for_port(port);
        Self {
            process,
            port,
            command,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs `redis-cli` with these words, and returns what it prints.
    pub fn cli(&self, words: &[&str]) -> String {
        let output = tool("redis-cli")
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string()])
            .args(words)
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout)
            .trim_end()
            .into()
    }

    pub fn stop(&mut self) {
        self.process.kill();
    }

    /// On the same port, and empty.
    pub fn restart(&mut self) {
        self.stop();
        self.process = Process::spawn(&mut self.command);
        self.process.wait_for_port(self.port);
    }
}
