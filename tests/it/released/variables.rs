//! Each setting is still read, as a variable and as a flag.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::json;

use super::{
    case,
    environment::{Environment, Variables},
    recorded,
    scenario::Scenario,
    step::Step,
};
use crate::support::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Setting {
    variable: String,
    flag: String,
    commands: Vec<String>,
    default: Option<String>,
    refused: String,
    accepted: String,
    #[serde(default)]
    also_accepted: Vec<String>,
    /// The other variables that its effect needs.
    #[serde(default, alias = "beside")]
    other_variables: Variables,
    when_accepted: Vec<Step>,
    #[serde(default)]
    when_unset: Vec<Step>,
}

fn settings() -> impl Iterator<Item = (PathBuf, Setting)> {
    let releases = recorded::<Vec<Setting>>("variables.json").into_iter();
    releases.flat_map(|(release, all)| all.into_iter().map(move |one| (release.clone(), one)))
}

impl Setting {
    fn variables(&self, value: &str) -> Variables {
        let mut set = self.other_variables.clone();
        set.insert(self.variable.clone(), value.into());
        set
    }

    fn serve(&self, release: &Path, value: &str, flags: &[&str], steps: &[Step]) {
        let scenario = Scenario {
            name: format!("{}={value} {}", self.variable, flags.join(" ")),
            arguments: ["serve"]
                .iter()
                .chain(flags)
                .map(|&word| word.into())
                .collect(),
            set: self.variables(value),
            steps: steps.into(),
        };
        scenario.play(release, &Environment::new(release));
    }
}

#[test]
fn each_variable_has_its_effect() {
    for (release, setting) in settings() {
        setting.serve(&release, &setting.accepted, &[], &setting.when_accepted);
    }
}

#[test]
fn each_flag_has_its_effect_and_overrides_its_variable() {
    for (release, setting) in settings() {
        let flags = [&*setting.flag, &setting.accepted];
        setting.serve(&release, &setting.refused, &flags, &setting.when_accepted);
    }
}

#[test]
fn other_spellings_of_a_value_still_start_the_sidecar() {
    let is_live = json!({"call": {"request": "GET /livez", "on": "ops", "status": 200}});
    let steps = [serde_json::from_value(is_live).unwrap()];
    for (release, setting) in settings() {
        for value in &setting.also_accepted {
            setting.serve(&release, value, &[], &steps);
        }
    }
}

#[test]
fn an_unset_variable_behaves_as_released() {
    for (release, setting) in settings().filter(|(_, setting)| !setting.when_unset.is_empty()) {
        setting.serve(&release, "", &[], &setting.when_unset);
    }
}

/// Some defaults are fixed ports or long waits, which a test cannot try.
#[test]
fn each_default_is_the_released_one() {
    let (_, help) = Settings::new("").run("serve", &["--help"]);
    for (release, setting) in settings() {
        let name = case(&release, &setting.variable);
        let entry = help
            .split("\n      --")
            .find(|entry| entry.starts_with(&format!("{} ", &setting.flag[2..])))
            .unwrap_or_else(|| panic!("{name}: --help lacks {}", setting.flag));
        let default = entry
            .split_once("[default:")
            .and_then(|(_, rest)| Some(rest.split_once(']')?.0.trim()));
        assert_eq!(default, setting.default.as_deref(), "{name}");
    }
}

#[test]
fn each_command_that_took_a_setting_refuses_a_bad_value_by_name() {
    for (release, setting) in settings() {
        let environment = Environment::new(&release);
        let refused = environment.expand(&setting.refused);
        for command in &setting.commands {
            for (value, flags) in [(&*refused, &[][..]), ("", &[&*setting.flag, &refused])] {
                let (mut set, mut arguments) = (setting.variables(value), flags.to_vec());
                if command == "webhook" {
                    arguments.extend(["--image", "sidecar:1", "--addr", "127.0.0.1:0"]);
                    set.entry("SIDECAR_TLS_CERT".into())
                        .or_insert("${cert_file}".into());
                    set.entry("SIDECAR_TLS_KEY".into())
                        .or_insert("${key_file}".into());
                }
                let name = case(
                    &release,
                    &format!("{}={value} {command} {flags:?}", setting.variable),
                );
                eprintln!("{name}");
                let (code, output) = environment.settings(&set).run(command, &arguments);
                assert!(
                    code == 1 && output.contains(&setting.variable),
                    "{name} gave {code}: {output}"
                );
            }
        }
    }
}
