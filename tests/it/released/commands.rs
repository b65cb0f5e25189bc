//! Each command does its job when called with its released flags.

use serde::Deserialize;

use super::{
    case,
    environment::{Environment, Variables},
    recorded,
    run::Run,
    scenario::Scenario,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Commands {
    #[serde(default)]
    ending: Vec<Run>,
    #[serde(default)]
    serving: Vec<Scenario>,
}

#[test]
fn commands_that_end_keep_their_flags_output_and_exit_codes() {
    for (release, commands) in recorded::<Commands>("commands.json") {
        let environment = Environment::new(&release);
        for run in commands.ending {
            if let Err(difference) = run.check(&environment, Variables::new()) {
                panic!("{}", case(&release, &difference));
            }
        }
    }
}

#[test]
fn commands_that_serve_obey_their_flags() {
    for (release, commands) in recorded::<Commands>("commands.json") {
        for scenario in commands.serving {
            scenario.play(&release, &Environment::new(&release));
        }
    }
}
