//! Runs `inject` as Helm's post-renderer for an OPA chart, with the flags from docs/deploying.md.

use std::fs;

use super::*;
use crate::{
    inject::{IMAGE, sidecar_of},
    injected_pod::read,
};

const HOOK: &str = "apiVersion: v1\nkind: ConfigMap\nmetadata:\n  name: hook\n  annotations: {helm.sh/hook: pre-install}\n";

#[test]
fn the_documented_flags_inject_opas_chart() {
    let page = read("docs/deploying.md").replace("\"$IMAGE\"", IMAGE);
    let lines = page
        .lines()
        .map(str::trim)
        .filter(|line| line.starts_with("--post-renderer"));
    let flags: Vec<_> = lines
        .flat_map(|line| line.trim_end_matches('\\').split_whitespace())
        .collect();
    on_both_helms(|helm| {
        let chart = helm.home.path().join("opa");
        fs::create_dir_all(chart.join("templates")).unwrap();
        fs::write(
            chart.join("Chart.yaml"),
            "{apiVersion: v2, name: opa, version: 1.0.0}",
        )
        .unwrap();
        fs::write(
            chart.join("templates/opa.yaml"),
            read("tests/fixtures/manifests/chart.yaml"),
        )
        .unwrap();
        fs::write(chart.join("templates/hook.yaml"), HOOK).unwrap();
        if helm.name == "helm_4" {
            assert!(page.contains("helm plugin install k8s/helm-plugin"));
            helm.run(&["plugin", "install", "k8s/helm-plugin"]).unwrap();
        }
        let template = ["template", "opa", chart.to_str().unwrap()];
        let render = |flags: &[&str]| {
            helm.run(&[&template, flags].concat())
                .map(|text| objects(&text))
        };
        let plain = render(&[]).unwrap();
        let injected = render(&flags).unwrap();
        assert_eq!(injected.len(), plain.len());
        let pod = &find(&injected, "Deployment", "opa")["spec"]["template"];
        assert_eq!(sidecar_of(pod)["image"], IMAGE);
        assert_eq!(
            pod["metadata"]["annotations"]["policy-sidecar/redirect-opa"],
            "false"
        );

        let misspelt = render(&[&flags[..], &["--post-renderer-args=--workload=ope"]].concat());
        let error = misspelt.unwrap_err();
        assert!(error.contains("post render"), "{error}");
    });
}
