//! One run of a command that serves, and the steps that are taken against it.

use std::{net::SocketAddr, path::Path};

use serde::Deserialize;

use super::{
    case,
    environment::{Environment, Variables},
    recorded,
    step::Step,
};
use crate::support::*;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    pub name: String,
    /// The command is `serve` if there are no arguments.
    #[serde(default)]
    pub arguments: Vec<String>,
    #[serde(default)]
    pub set: Variables,
    pub steps: Vec<Step>,
}

pub struct Running<'a> {
    pub environment: &'a Environment,
    pub process: Process,
    /// The variables of the process, which a `run` step inherits.
    pub set: Variables,
    /// Both ends of a proxied call that is never answered.
    pub hanging: Option<(RawConnection, RawConnection)>,
}

impl Scenario {
    /// The process runs on until the result is dropped.
    pub fn play<'a>(&self, release: &Path, environment: &'a Environment) -> Running<'a> {
        let name = case(release, &self.name);
        // Names the scenario even if the failure is inside a helper.
        eprintln!("{name}");
        let mut set = Variables::from([
            ("SIDECAR_LOCAL_ADDR".into(), "${local}".into()),
            ("SIDECAR_OPS_ADDR".into(), "${ops}".into()),
        ]);
        set.extend(self.set.clone());
        let mut words = self.arguments.iter().map(|word| environment.expand(word));
        let command = words.next().unwrap_or("serve".into());
        let mut running = Running {
            environment,
            process: Process::spawn(environment.settings(&set).command(&command).args(words)),
            set,
            hanging: None,
        };
        for (index, step) in self.steps.iter().enumerate() {
            if let Err(difference) = step.take(&mut running) {
                panic!("{name}, step {}: {difference}", index + 1);
            }
        }
        running
    }
}

impl Running<'_> {
    /// The address that `${name}` stands for, once it is open.
    pub fn listener(&mut self, name: &str) -> SocketAddr {
        let address: SocketAddr = self.environment.get(name).parse().unwrap();
        self.process.wait_for_port(address.port());
        address
    }
}

/// Plays each scenario in every release's `file`.
pub fn play_all(file: &str) {
    for (release, scenarios) in recorded::<Vec<Scenario>>(file) {
        for scenario in scenarios {
            scenario.play(&release, &Environment::new(&release));
        }
    }
}
