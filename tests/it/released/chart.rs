//! The Helm chart still accepts each released value, and the value still has its effect.

use std::fs;

use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

use super::{case, pattern::assert_matches, recorded};
use crate::{inject::objects, support::*};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    values: Value,
    /// A pattern for the rendered objects, which are keyed by `Kind/name`.
    objects: Value,
}

#[test]
fn each_chart_value_has_its_effect() {
    let home = TempDir::new().unwrap();
    let values = home.path().join("values.json");
    for (release, cases) in recorded::<Vec<Case>>("chart.json") {
        for one in cases {
            fs::write(&values, one.values.to_string()).unwrap();
            for helm in ["helm_3", "helm_4"] {
                let name = case(&release, &format!("{}, on {helm}", one.name));
                let output = tool(helm)
                    .env_clear()
                    .env("HOME", home.path())
                    .env("KUBECONFIG", "/dev/null")
                    .args(["template", "sidecar", "--namespace", "osdu", "--values"])
                    .args([&values, &project_file("k8s/chart")])
                    .output()
                    .unwrap();
                assert!(output.status.success(), "{name}: {output:?}");
                let rendered = objects(&String::from_utf8(output.stdout).unwrap());
                let keyed = rendered.into_iter().map(|object| {
                    let parts = [&object["kind"], &object["metadata"]["name"]];
                    (parts.map(|part| part.as_str().unwrap()).join("/"), object)
                });
                assert_matches(&name, &one.objects, Some(&keyed.collect()));
            }
        }
    }
}
