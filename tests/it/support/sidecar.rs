//! Configures and runs the built binary, and sends requests to a running sidecar.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    net::SocketAddr,
    process::Command,
};

use serde_json::{Value, json};

use super::{PARTITION, Process, TestRequest, TestResponse, call, eventually};

pub const USER_PATH: &str = "/api/policy/v1/user";
pub const USERS_PATH: &str = "/api/policy/v1/users";

/// Returns a command for the binary. It inherits no environment, and the AWS and OPA addresses are
/// a closed loopback port, so a test cannot reach a server that it did not start.
/// `$POLICY_SIDECAR` selects another build, such as a release on which a new test must fail.
pub fn binary() -> Command {
    let other = std::env::var_os("POLICY_SIDECAR");
    let mut command = Command::new(other.unwrap_or(env!("CARGO_BIN_EXE_policy-sidecar").into()));
    command.env_clear().envs([
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
        ("SIDECAR_OPA_URL", "http://127.0.0.1:1"),
        // The long timeout keeps a slow machine from causing a 503. A test that waits for the
        // timeout sets a short one, and the `defaults` tests use the shipped one.
        ("SIDECAR_TIMEOUT", "50s"),
    ]);
    command
}

/// The environment variables for one run of the binary.
#[derive(Clone)]
pub struct Settings {
    variables: BTreeMap<String, OsString>,
    admin_token: String,
}

impl Settings {
    pub fn new(admin_token: &str) -> Self {
        let settings = Self {
            variables: BTreeMap::new(),
            admin_token: admin_token.into(),
        };
        settings
            .set("SIDECAR_LOCAL_ADDR", "127.0.0.1:0")
            .set("SIDECAR_OPS_ADDR", "127.0.0.1:0")
    }

    /// The sidecar treats an empty value as unset.
    pub fn set(mut self, variable: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables
            .insert(variable.into(), value.as_ref().into());
        self
    }

    pub fn is_in_memory(&self) -> bool {
        self.variables["SIDECAR_STORE_URL"] == "memory://"
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = binary();
        command.arg(name).envs(&self.variables);
        command
    }

    /// Runs a command to its end, and returns its exit code and all its output.
    pub fn run(&self, name: &str, arguments: &[&str]) -> (i32, String) {
        let mut process = Process::spawn(self.command(name).args(arguments));
        (process.wait_for_exit().code().unwrap(), process.output())
    }

    pub fn start(&self) -> Sidecar {
        Sidecar::spawn(&mut self.command("serve"), &self.admin_token)
    }
}

/// Runs `check` with a token, and asserts that it does not print the token. The token file has the
/// byte order mark, `Bearer` prefix and line end that a pasted token may have.
pub fn check_token(settings: &Settings, token: &str) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("\u{feff}Bearer {token}\r\n")).unwrap();
    let path = file.path().to_str().unwrap();
    let (code, output) = settings.run("check", &["--partition", PARTITION, "--token-file", path]);
    assert!(!output.contains(token), "{output}");
    (code, output)
}

/// Asserts a command's exit code, and that its output contains each of `phrases`.
#[track_caller]
pub fn assert_output((code, output): (i32, String), expected_code: i32, phrases: &[&str]) {
    assert!(
        code == expected_code && phrases.iter().all(|phrase| output.contains(phrase)),
        "{code}: {output}"
    );
}

/// A running sidecar, and the addresses of its listeners.
pub struct Sidecar {
    pub process: Process,
    pub local: SocketAddr,
    pub service: Option<SocketAddr>,
    pub ops: SocketAddr,
    admin_token: String,
}

impl Sidecar {
    pub fn spawn(command: &mut Command, admin_token: &str) -> Self {
        let mut process = Process::spawn(command);
        let line = process.wait_for_listening();
        let address = |name| line[name].as_str().map(|address| address.parse().unwrap());
        Self {
            process,
            local: address("local").unwrap(),
            service: address("service"),
            ops: address("ops").unwrap(),
            admin_token: admin_token.into(),
        }
    }

    /// Begins a request to the local listener, with no headers.
    pub fn call(&self, method: &str, target: &str) -> TestRequest {
        call(method, &format!("http://{}{target}", self.local))
    }

    /// Begins a request for a user's record, with no headers. `user` is not percent-encoded here.
    pub fn call_on(&self, method: &str, user: &str) -> TestRequest {
        self.call(method, &format!("{USER_PATH}/{user}"))
    }

    pub fn as_admin(&self, method: &str, user: &str) -> TestRequest {
        self.call_on(method, user)
            .bearer(&self.admin_token)
            .partition(PARTITION)
    }

    pub fn put(&self, user: &str, body: impl AsRef<[u8]>) -> TestResponse {
        self.as_admin("PUT", user).body(body).send()
    }

    #[track_caller]
    pub fn put_country(&self, user: &str, country: &str) {
        self.put(
            user,
            json!({"user_detail": {"country_code": country}}).to_string(),
        )
        .expect(201);
    }

    pub fn get(&self, user: &str) -> TestResponse {
        self.as_admin("GET", user).send()
    }

    pub fn delete(&self, user: &str) -> TestResponse {
        self.as_admin("DELETE", user).send()
    }

    pub fn patch(&self, user: &str, body: impl AsRef<[u8]>) -> TestResponse {
        self.as_admin("PATCH", user).body(body).send()
    }

    /// Begins an admin's list or batch request. `query` is empty, or starts with `?`.
    pub fn call_on_users(&self, method: &str, query: &str) -> TestRequest {
        self.call(method, &format!("{USERS_PATH}{query}"))
            .bearer(&self.admin_token)
            .partition(PARTITION)
    }

    pub fn batch(&self, body: impl ToString) -> TestResponse {
        self.call_on_users("POST", "").body(body.to_string()).send()
    }

    /// Gives the same attributes to any number of users.
    #[track_caller]
    pub fn put_many(&self, users: &[String], detail: &Value) {
        for users in users.chunks(1000.min((2 << 20) / detail.to_string().len())) {
            let entries = users
                .iter()
                .map(|user| json!({"user_id": user, "user_detail": detail}));
            self.batch(json!({"users": entries.collect::<Value>()}))
                .expect(200);
        }
    }

    /// Lists all records, keyed by user id.
    #[track_caller]
    pub fn list(&self) -> BTreeMap<String, Value> {
        entries_of(self.call_on_users("GET", "").send())
    }

    pub fn read_own(&self, token: &str) -> TestResponse {
        self.call("GET", USER_PATH)
            .bearer(token)
            .partition(PARTITION)
            .send()
    }

    pub fn ops_page(&self, path: &str) -> TestResponse {
        call("GET", &format!("http://{}{path}", self.ops)).send()
    }

    pub fn status(&self) -> Value {
        self.ops_page("/status").expect(200).json()
    }

    /// Sums the series that match a PromQL selector. Leave out the `policy_sidecar_` prefix, as in
    /// `cache_lookups_total{result="hit"}`.
    pub fn metric(&self, selector: &str) -> Option<f64> {
        fn parts(series: &str) -> Vec<&str> {
            let parts = series.split(['{', ',', '}']);
            parts.filter(|part| !part.is_empty()).collect()
        }
        let page = self.ops_page("/metrics").text();
        let wanted = parts(selector);
        let values = page.lines().filter_map(|line| {
            let (series, value) = line.strip_prefix("policy_sidecar_")?.rsplit_once(' ')?;
            let found = parts(series);
            let is_selected = wanted.iter().all(|part| found.contains(part));
            is_selected.then(|| value.parse::<f64>().unwrap())
        });
        values.reduce(|total, value| total + value)
    }

    #[track_caller]
    pub fn wait_for_cache_mode(&self, mode: &str) {
        eventually(&format!("the cache is in {mode} mode"), || {
            self.status()["cache"]["mode"] == mode
        });
    }

    /// `state` is `up` or `down`.
    #[track_caller]
    pub fn wait_for_dependency(&self, name: &str, state: &str) {
        eventually(&format!("{name} is {state}"), || {
            self.status()["dependencies"][name]["state"] == state
        });
    }
}

/// Returns a list response's entries by user id. Asserts that it is complete and has no duplicates.
#[track_caller]
pub fn entries_of(list: TestResponse) -> BTreeMap<String, Value> {
    let mut list = list.expect(200).json();
    let Value::Array(entries) = list["users"].take() else {
        panic!("{list}")
    };
    assert_eq!(list["count"], entries.len());
    let by_user = entries
        .into_iter()
        .map(|it| (it["user_id"].as_str().unwrap().to_owned(), it));
    let by_user: BTreeMap<_, _> = by_user.collect();
    assert_eq!(list["count"], by_user.len(), "a user is listed twice");
    by_user
}

/// Returns the ids `user0000`, `user0001` and so on, which sort in that order.
pub fn numbered_users(count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("user{number:04}"))
        .collect()
}
