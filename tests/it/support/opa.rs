use std::{ffi::OsStr, path::PathBuf};

use serde_json::{Value, json};

use super::{Process, call, free_port, project_file, tool};

/// A real OPA server.
pub struct Opa {
    pub process: Process,
    port: u16,
}

/// The modules under `rego/`, without their tests.
pub fn shipped_rego() -> Vec<PathBuf> {
    let files = project_file("rego")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    files
        .filter(|path| {
            path.extension() == Some("rego".as_ref())
                && !path.to_string_lossy().ends_with("_test.rego")
        })
        .collect()
}

impl Opa {
    /// `arguments` are modules, and any further flags of `opa run`.
    pub fn start(policy_base_url: &str, arguments: &[impl AsRef<OsStr>]) -> Self {
        let port = free_port();
        let mut command = tool("opa");
        command.args([
            "run",
            "--server",
            "--disable-telemetry",
            "--addr",
            &format!("127.0.0.1:{port}"),
        ]);
        let mut process = Process::spawn(
            command
                .args(arguments)
                .env_clear()
                .env("POLICY_BASE_URL", policy_base_url),
        );
        process.wait_for_port(port);
        Self { process, port }
    }

    /// The value of the rule at `path` under `osdu/partition/`, or `null` if it is undefined.
    pub fn decide(&self, path: &str, input: &Value) -> Value {
        let url = format!(
            "http://127.0.0.1:{}/v1/data/osdu/partition/{path}",
            self.port
        );
        call("POST", &url)
            .body(json!({"input": input}).to_string())
            .send()
            .expect(200)
            .json()["result"]
            .take()
    }
}
