//! Runs a real OPA server, loads Rego into it, and evaluates rules.

use std::{ffi::OsStr, path::PathBuf, process::Command};

use serde_json::{Value, json};

use super::{Process, TestResponse, call, free_port, project_file, tool};

#[derive(Clone, Copy, Debug)]
pub enum OpaVersion {
    V0,
    V1,
}

/// Runs a scenario on OPA 0.70, then on OPA 1.x.
pub fn on_both_opas(scenario: impl Fn(OpaVersion)) {
    for version in [OpaVersion::V0, OpaVersion::V1] {
        println!("on OPA {version:?}");
        scenario(version);
    }
}

impl OpaVersion {
    pub fn command(self) -> Command {
        tool(match self {
            Self::V0 => "opa",
            Self::V1 => "opa_1",
        })
    }

    /// `arguments` are paths of Rego modules, and any further flags for `opa run`.
    pub fn start(self, port: u16, policy_base_url: &str, arguments: &[impl AsRef<OsStr>]) -> Opa {
        let mut command = self.command();
        command.args(["run", "--server", &format!("--addr=127.0.0.1:{port}")]);
        command.arg(match self {
            Self::V0 => "--disable-telemetry",
            Self::V1 => "--skip-version-check",
        });
        command.args(arguments).env_clear();
        if !policy_base_url.is_empty() {
            command.env("POLICY_BASE_URL", policy_base_url);
        }
        let mut process = Process::spawn(&mut command);
        process.wait_for_port(port);
        Opa {
            process,
            url: format!("http://127.0.0.1:{port}"),
        }
    }
}

/// A real OPA server.
pub struct Opa {
    pub process: Process,
    url: String,
}

/// Returns the modules in `rego/`, without their tests, and the stand-in for an OSDU instance's policy.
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
        .chain([project_file("examples/instance_stand_in.rego")])
        .collect()
}

impl Opa {
    /// Starts OPA 0.70 on a free port.
    pub fn start(policy_base_url: &str, arguments: &[impl AsRef<OsStr>]) -> Self {
        OpaVersion::V0.start(free_port(), policy_base_url, arguments)
    }

    /// Replaces any module that was loaded under that name.
    #[track_caller]
    pub fn load(&self, name: &str, module: &str) {
        self.send("PUT", &format!("policies/{name}"), module)
            .expect(200);
    }

    #[track_caller]
    pub fn unload(&self, name: &str) {
        self.send("DELETE", &format!("policies/{name}"), "")
            .expect(200);
    }

    pub fn policies(&self) -> Value {
        self.send("GET", "policies", "").expect(200).json()
    }

    /// Evaluates the rule at `path` under `osdu/partition/`. An undefined rule gives `null`.
    #[track_caller]
    pub fn decide(&self, path: &str, input: &Value) -> Value {
        self.evaluate(&format!("osdu/partition/{path}"), input)
    }

    /// Evaluates the rule at `path` under `data`. An undefined rule gives `null`.
    #[track_caller]
    pub fn evaluate(&self, path: &str, input: &Value) -> Value {
        let body = json!({"input": input}).to_string();
        self.send("POST", &format!("data/{path}"), &body)
            .expect(200)
            .json()["result"]
            .take()
    }

    fn send(&self, method: &str, path: &str, body: &str) -> TestResponse {
        call(method, &format!("{}/v1/{path}", self.url))
            .body(body)
            .send()
    }
}
