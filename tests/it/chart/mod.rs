//! Tests the Helm chart and the post-renderer with real Helm 3 and 4. Linting and schema validation
//! are in `scripts/check-k8s`.

mod drift;
mod post_renderer;
mod values;

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{inject::objects, support::*};

/// One version of Helm, with an empty home directory and no cluster.
struct Helm {
    name: &'static str,
    home: TempDir,
}

fn on_both_helms(scenario: impl Fn(&Helm)) {
    for name in ["helm_3", "helm_4"] {
        println!("on {name}");
        let home = TempDir::new().unwrap();
        scenario(&Helm { name, home });
    }
}

impl Helm {
    fn run(&self, arguments: &[&str]) -> Result<String, String> {
        let sidecar = std::path::PathBuf::from(binary().get_program());
        let mut helm = tool(self.name);
        helm.env_clear()
            .env("HOME", self.home.path())
            .env("KUBECONFIG", "/dev/null");
        output_of(helm.env("PATH", sidecar.parent().unwrap()).args(arguments))
    }

    fn try_render(&self, arguments: &[&str]) -> Result<Vec<Value>, String> {
        let text = self.run(&[&["template", "sidecar", "k8s/chart"], arguments].concat())?;
        Ok(objects(&text))
    }

    /// Renders the chart with one of the values files in `k8s/chart/ci`.
    #[track_caller]
    fn render(&self, variant: &str, namespace: &str) -> Vec<Value> {
        let values = format!("k8s/chart/ci/{variant}-values.yaml");
        self.try_render(&["--values", &values, "--namespace", namespace])
            .unwrap()
    }
}

/// Runs a command in the repository's root. Returns its standard output, or its standard error if it fails.
fn output_of(command: &mut Command) -> Result<String, String> {
    let output = command.current_dir(project_file("")).output().unwrap();
    if output.status.success() {
        Ok(String::from_utf8(output.stdout).unwrap())
    } else {
        Err(String::from_utf8(output.stderr).unwrap())
    }
}

#[track_caller]
fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let is_match = |object: &&Value| object["kind"] == kind && object["metadata"]["name"] == name;
    objects
        .iter()
        .find(is_match)
        .unwrap_or_else(|| panic!("no {kind} {name}"))
}
