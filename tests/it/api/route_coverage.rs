//! The gateways, the monitoring and the manual cover every admin route in the OpenAPI document.

use crate::{
    inject::objects,
    injected_pod::{
        kubelet::{items, text},
        read,
    },
    policies::TRANSLATE_PATH,
    support::*,
};

/// Returns each admin route's method and path.
fn admin_operations() -> Vec<(String, String)> {
    let mut operations = openapi::operations();
    for (_, path) in &mut operations {
        *path = path.replace(['{', '}'], "");
    }
    operations.retain(|(_, path)| ![USER_PATH, TRANSLATE_PATH].contains(&&**path));
    assert!(operations.len() >= 6);
    operations
}

/// `chart::drift` checks that the chart's routes equal these.
#[test]
fn both_gateways_send_each_to_the_sidecars() {
    let istio = &objects(&read("k8s/istio/virtual-service.yaml"))[0]["spec"]["http"][0];
    let gateway_api = &objects(&read("k8s/gateway-api/route.yaml"))[0]["spec"]["rules"][0];
    for (_, path) in admin_operations() {
        let istio_takes_it = items(&istio["match"]).any(|it| match it["uri"]["prefix"].as_str() {
            Some(prefix) => path.starts_with(prefix),
            None => it["uri"]["exact"] == *path,
        });
        assert!(istio_takes_it, "k8s/istio sends {path} upstream");

        // Gateway API matches a prefix by whole segments.
        let gateway_api_takes_it = items(&gateway_api["matches"]).any(|it| {
            let (kind, value) = (&it["path"]["type"], text(&it["path"]["value"]));
            path == value || (kind == "PathPrefix" && path.starts_with(&format!("{value}/")))
        });
        assert!(
            gateway_api_takes_it,
            "k8s/gateway-api sends {path} upstream"
        );
    }
}

#[test]
fn the_manual_names_each_and_the_monitoring_watches_each_write() {
    let sidecar = Platform::start().settings().start();
    let manual = read("docs/operating.md");
    for (method, path) in admin_operations() {
        let refusal = sidecar.call(&method, &path).partition(PARTITION).send();
        let id = refusal.header("correlation-id");
        let audited = || {
            let mut lines = sidecar.process.logged("correlation_id", id).into_iter();
            lines.find(|line| line["target"] == "audit")
        };
        eventually("it is audited", || audited().is_some());
        let label = text(&audited().unwrap()["action"]).to_owned();

        for field in ["route", "action"] {
            let (_, list) = manual.split_once(&format!("- `{field}` is ")).unwrap();
            let (list, _) = list.split_once('.').unwrap();
            let is_listed = list.contains(&format!("`{label}`"));
            assert!(is_listed, "docs/operating.md lacks the {field} {label}");
        }
        for file in ["alerts.yaml", "dashboard.json"] {
            let queries = read(&format!("k8s/monitoring/{file}")).replace('\\', "");
            let (_, rest) = queries.split_once(r#"route!~""#).unwrap();
            let mut excluded = rest.split('"').next().unwrap().split('|');
            let is_watched = !excluded.any(|pattern| match pattern.strip_prefix(".*") {
                Some(suffix) => label.ends_with(suffix),
                None => label == pattern,
            });
            assert!(
                is_watched == (method != "GET"),
                "k8s/monitoring/{file} must match {label} if, and only if, it writes"
            );
        }
    }
}
