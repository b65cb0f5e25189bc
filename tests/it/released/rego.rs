//! Real OPA gives each released rule its released value, whichever release's modules it has.

use std::{fs, path::PathBuf};

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use super::{
    case, entries,
    environment::{Environment, Variables},
    pattern::assert_matches,
    recorded,
    scenario::Scenario,
    step::Step,
};
use crate::support::*;

const ROOT: &str = "osdu.partition.osdu.";
const HELPER_FILE: &str = "userattributes.rego";

/// Stands in for the platform's own policy. It allows every OSDU record, unless the input has
/// `instance_verdicts`.
const INSTANCE: &str = r#"package osdu.instance.dataauthz

import future.keywords.in

allow_all := [{"id": record.id, "errors": []} | some record in input.records]

records := object.get(input, "instance_verdicts", allow_all)
"#;

/// [`Opa::decide`] reaches only `osdu.partition`, so this makes `system.log` visible there.
const LOG_PACKAGE_ALIAS: &str = "package osdu.partition.system\n\nlog := data.system.log\n";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rego {
    /// The values for `rego --partition`, in addition to `osdu`.
    partitions: Vec<String>,
    /// The values for `rego --module` that together define the recorded rules.
    #[serde(default)]
    modules: Vec<String>,
    input: Value,
    lookups: Vec<Lookup>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Lookup {
    name: String,
    #[serde(default)]
    set: Variables,
    /// The caller's `user_detail`.
    record: Option<Value>,
    /// A JSON merge patch for the input.
    change: Option<Value>,
    #[serde(default)]
    sidecar_stopped: bool,
    rules: Map<String, Value>,
}

impl Lookup {
    fn scenario(&self, partition: &str) -> Scenario {
        let call = match &self.record {
            Some(record) => json!({
                "request": format!("PUT {USER_PATH}/user@example.com"),
                "headers": {"authorization": "Bearer ${admin}", "data-partition-id": partition},
                "body": {"user_detail": record},
                "status": 201,
            }),
            None => json!({"request": "GET /readyz", "on": "ops", "status": 200}),
        };
        Scenario {
            name: format!("{} in {partition}", self.name),
            set: self.set.clone(),
            steps: vec![Step::Call(serde_json::from_value(call).unwrap())],
            ..Scenario::default()
        }
    }
}

impl Rego {
    fn all_partitions(&self) -> Vec<String> {
        [&[PARTITION.into()], &self.partitions[..]].concat()
    }

    /// In a partition other than `osdu`, only the rules that start with `prefix` are evaluated.
    fn assert_decisions(
        &self,
        environment: &Environment,
        opa: &Opa,
        partitions: &[String],
        prefix: &str,
    ) {
        let release = &environment.release;
        opa.load("log_alias", LOG_PACKAGE_ALIAS);
        opa.load("instance", INSTANCE);
        for partition in partitions {
            let platform = &environment.platform;
            platform.add_member(&platform.admin_token, partition, ADMIN, &[ADMIN_GROUP]);
            for lookup in &self.lookups {
                let mut running = lookup.scenario(partition).play(release, environment);
                if lookup.sidecar_stopped {
                    running.process.kill();
                }
                let mut input = self.input.clone();
                input["datapartitionid"] = partition.as_str().into();
                if let Some(change) = &lookup.change {
                    json_patch::merge(&mut input, change);
                }
                let input = environment.expand_json(&input);
                for (rule, pattern) in &lookup.rules {
                    if partition != PARTITION && !rule.starts_with(prefix) {
                        continue;
                    }
                    let path = match rule.strip_prefix(ROOT) {
                        Some(name) => format!("{partition}/{}", name.replace('.', "/")),
                        None => rule.replace('.', "/"),
                    };
                    let value = Some(opa.decide(&path, &input)).filter(|value| !value.is_null());
                    let name = case(release, &format!("{}, {path}", lookup.name));
                    assert_matches(&name, pattern, value.as_ref());
                }
            }
        }
    }
}

/// Saves what `rego` prints in `folder`, and returns the file.
fn print_module(folder: &TempDir, partition: &str, flags: &[&str]) -> PathBuf {
    let printed = binary()
        .args(["rego", "--partition", partition])
        .args(flags)
        .output()
        .unwrap();
    assert!(printed.status.success(), "{printed:?}");
    let path = folder
        .path()
        .join(format!("{}.rego", entries(folder.path()).len()));
    fs::write(&path, printed.stdout).unwrap();
    path
}

/// Returns each recording, with the modules that users of that release loaded. The by-record
/// modules replace those of the same name.
fn recordings() -> Vec<(Environment, Rego, Vec<PathBuf>)> {
    let mut all = Vec::new();
    for variant in ["rego", "rego-by-record"] {
        for (release, rego) in recorded(&format!("{variant}.json")) {
            let mut modules = entries(&release.join("rego"));
            modules.retain(|path| {
                !release
                    .join(variant)
                    .join(path.file_name().unwrap())
                    .exists()
            });
            modules.extend(entries(&release.join(variant)));
            all.push((Environment::new(&release), rego, modules));
        }
    }
    all
}

fn start_opa(environment: &Environment, modules: &[PathBuf]) -> Opa {
    Opa::start(&environment.expand("http://${local}"), modules)
}

#[test]
fn the_shipped_modules_keep_every_released_rule() {
    let mut modules = shipped_rego();
    modules.retain(|path| !path.ends_with("instance_stand_in.rego"));
    for (release, rego) in recorded::<Rego>("rego.json") {
        let environment = Environment::new(&release);
        rego.assert_decisions(
            &environment,
            &start_opa(&environment, &modules),
            &[PARTITION.into()],
            ROOT,
        );
    }
}

#[test]
fn released_modules_decide_correctly_against_this_binary() {
    for (environment, rego, modules) in recordings() {
        rego.assert_decisions(
            &environment,
            &start_opa(&environment, &modules),
            &[PARTITION.into()],
            ROOT,
        );
    }
}

/// This is the case of a user who prints the helper again and keeps their policies.
#[test]
fn the_printed_helper_keeps_its_rules_and_serves_released_policies() {
    for (environment, rego, mut modules) in recordings() {
        let (folder, partitions) = (TempDir::new().unwrap(), rego.all_partitions());
        modules.retain(|path| !path.ends_with(HELPER_FILE));
        modules.extend(partitions.iter().map(|id| print_module(&folder, id, &[])));
        let helper = format!("{ROOT}userattributes.");
        rego.assert_decisions(
            &environment,
            &start_opa(&environment, &modules),
            &partitions,
            &helper,
        );
    }
}

/// OPA has no `POLICY_BASE_URL` here, so lookups succeed only if `--url` has its effect.
#[test]
fn the_printed_modules_keep_their_rules_in_every_partition() {
    for (environment, rego, _) in recordings() {
        if rego.modules.is_empty() {
            continue;
        }
        let (folder, partitions) = (TempDir::new().unwrap(), rego.all_partitions());
        let url = environment.expand("http://${local}");
        for partition in &partitions {
            for module in &rego.modules {
                print_module(&folder, partition, &["--module", module, "--url", &url]);
            }
        }
        let opa = Opa::start("", &entries(folder.path()));
        rego.assert_decisions(&environment, &opa, &partitions, ROOT);
    }
}
