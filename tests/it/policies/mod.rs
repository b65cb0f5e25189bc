//! End-to-end tests of the Rego that `policy-sidecar rego` prints. A real OPA evaluates it, with
//! user records that the sidecar serves from Redis.

mod agreement;
mod check;
mod clauses;
mod docs;
mod enforcement;
mod guide;
mod helper;
mod lookups;
mod missing_parts;
mod osdu;
mod printed;
mod properties;
mod visible;

use std::sync::Arc;

use osdu::*;
pub use osdu::{TRANSLATE_PATH, query_as_search_parses_it};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::*;

const USER: &str = "geologist@example.com";
const STANDARD_MODULES: [&str; 4] = [
    "userattributes",
    "locationrestriction",
    "dataauthz",
    "searchfilter",
];
const BY_RECORD_MODULES: [&str; 3] = [
    "userattributes",
    "dataauthz-by-record",
    "searchfilter-by-record",
];
const NOTHING: [&str; 0] = [];

/// Returns the output of `policy-sidecar rego`.
fn generated_rego(partition: &str, module: &str, flags: &[&str]) -> String {
    let mut command = binary();
    command.args([
        "rego",
        &format!("--partition={partition}"),
        "--module",
        module,
    ]);
    let output = command.args(flags).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// OPA and its sidecar, with mock OSDU services and one user. At first OPA has only the platform's
/// own policy.
struct Pod {
    opa: Opa,
    sidecar: Sidecar,
    settings: Settings,
    redis: Redis,
    platform: Platform,
    /// If this is set, the mock Policy Service returns it from `/translate`.
    translation: Arc<Mutex<Option<String>>>,
    _policy_service: Mock,
    partition: String,
    token: String,
}

impl Pod {
    fn start(version: OpaVersion, modules: &[&str]) -> Self {
        let pod = Self::start_with(version, PARTITION, &[]);
        pod.install(modules);
        pod
    }

    fn start_with(version: OpaVersion, partition: &str, opa_flags: &[&str]) -> Self {
        let platform = Platform::start();
        let redis = Redis::start();
        let opa_port = free_port();
        let translation = Arc::<Mutex<Option<String>>>::default();
        let policy_service = policy_service(translation.clone());
        let settings = (platform.settings().on(&redis.url()))
            .set("SIDECAR_UPSTREAM_URL", &policy_service.url)
            .set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0")
            .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
            .set("SIDECAR_OPA_URL", format!("http://127.0.0.1:{opa_port}"));
        let sidecar = settings.start();
        let opa = version.start(opa_port, &format!("http://{}", sidecar.local), opa_flags);
        opa.load("instance", INSTANCE_POLICY);
        let mut claims = platform.claims(USER);
        claims["groups"] = json!(GROUPS);
        Self {
            token: platform.key.sign(&claims),
            partition: partition.into(),
            opa,
            sidecar,
            settings,
            redis,
            platform,
            translation,
            _policy_service: policy_service,
        }
    }

    fn install(&self, modules: &[&str]) {
        for module in modules {
            self.opa
                .load(module, &generated_rego(&self.partition, module, &[]));
        }
    }

    /// Replaces a module with a file of the project.
    fn load_file(&self, module: &str, path: &str) {
        let source = std::fs::read_to_string(project_file(path)).unwrap();
        self.opa.load(module, &source);
    }

    /// Replaces a module with `rules`, which may use the `userattributes` module.
    fn load_rules(&self, module: &str, rules: &str) {
        let root = format!("osdu.partition[{:?}]", self.partition);
        let imports = format!("import future.keywords.if\nimport data.{root}.userattributes");
        self.opa.load(
            module,
            &format!("package {root}.{module}\n{imports}\n{rules}\n"),
        );
    }

    #[track_caller]
    fn as_admin(&self, method: &str, body: &str) -> TestResponse {
        let (platform, partition) = (&self.platform, &self.partition);
        platform.add_member(&platform.admin_token, partition, ADMIN, &[ADMIN_GROUP]);
        let call = self.sidecar.call_on(method, USER).partition(partition);
        call.bearer(&platform.admin_token).body(body).send()
    }

    #[track_caller]
    fn put(&self, attributes: Value) {
        self.as_admin("PUT", &json!({"user_detail": attributes}).to_string())
            .expect(201);
    }

    #[track_caller]
    fn set_country(&self, country: &str) {
        self.put(json!({"country_code": country}));
    }

    #[track_caller]
    fn delete(&self) {
        self.as_admin("DELETE", "").expect(200);
    }

    /// Stops Redis, and waits until the sidecar no longer serves the record from its cache.
    fn stop_store(&mut self) {
        self.redis.stop();
        let lookup = || {
            self.sidecar
                .call("GET", USER_PATH)
                .partition(&self.partition)
        };
        eventually("lookups fail", || {
            lookup().bearer(&self.token).send().status == 503
        });
    }

    fn input(&self) -> Value {
        let (token, partition) = (&self.token, &self.partition);
        json!({"operation": "view", "token": token, "datapartitionid": partition, "records": wells()})
    }

    #[track_caller]
    fn decide(&self, rule: &str) -> Value {
        self.opa
            .decide(&format!("{}/{rule}", self.partition), &self.input())
    }

    /// Queries OPA about [`wells`], as the Storage service does.
    #[track_caller]
    fn storage_decisions(&self) -> Value {
        self.decide_on(wells().into())
    }

    #[track_caller]
    fn decide_on(&self, records: Value) -> Value {
        let mut input = self.input();
        input["records"] = records;
        let rule = format!("{}/dataauthz/records", self.partition);
        self.opa.decide(&rule, &input)
    }

    /// Calls `/translate` on the service listener, as the Search service does.
    fn translate(&self) -> TestResponse {
        let url = format!("http://{}{TRANSLATE_PATH}", self.sidecar.service.unwrap());
        let call = call("POST", &url)
            .bearer(&self.token)
            .partition(&self.partition);
        call.body(translate_request().to_string()).send()
    }

    /// Returns the [`wells`] that a search finds.
    #[track_caller]
    fn found(&self) -> Vec<String> {
        found_by_search(&self.translate().expect(200).text(), &wells())
    }

    /// Asserts that both Storage and Search give the user exactly these wells.
    #[track_caller]
    fn assert_sees(&self, expected: &[&str]) {
        let decisions = self.storage_decisions();
        assert_eq!(read_by_storage(&decisions), expected, "{decisions}");
        assert_eq!(
            storage_allows_all(&decisions),
            expected.len() == wells().len(),
            "{decisions}"
        );
        assert_eq!(self.found(), expected);
    }

    /// Asserts that every well gets an error with this code, and with `cause` in its message.
    #[track_caller]
    fn assert_storage_denies(&self, code: &str, cause: &str) {
        let decisions = self.storage_decisions();
        let is_expected = |error: &Value| {
            error["code"] == code && error["message"].as_str().unwrap().contains(cause)
        };
        for (index, well) in wells().iter().enumerate() {
            let decision = &decisions[index];
            assert!(
                decision["id"] == well["id"] && is_expected(&decision["errors"][0]),
                "{decisions}"
            );
        }
    }

    #[track_caller]
    fn assert_search_fails(&self, status: u16, cause: &str) {
        let detail = self.translate().expect(status).text();
        assert!(
            detail.contains(cause) && !detail.contains(&self.token),
            "{detail}"
        );
    }
}
