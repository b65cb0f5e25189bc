//! Each form of `SIDECAR_STORE_URL` still reaches a real store of its kind.

use serde::Deserialize;

use super::{
    environment::{Environment, Variables},
    recorded,
    scenario::Scenario,
    step::Step,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Stores {
    urls: Vec<String>,
    #[serde(default, alias = "beside")]
    other_variables: Variables,
    steps: Vec<Step>,
    /// Shows that the record was in the store, and not only in the process.
    after_a_restart: Vec<Step>,
}

#[test]
fn each_released_store_url_keeps_records() {
    for (release, stores) in recorded::<Stores>("stores.json") {
        let environment = Environment::new(&release);
        for url in &stores.urls {
            let mut scenario = Scenario {
                name: url.clone(),
                set: stores.other_variables.clone(),
                steps: stores.steps.clone(),
                ..Scenario::default()
            };
            scenario.set.insert("SIDECAR_STORE_URL".into(), url.clone());
            scenario.play(&release, &environment);
            if url != "memory://" {
                scenario.steps = stores.after_a_restart.clone();
                scenario.play(&release, &environment);
            }
        }
    }
}
