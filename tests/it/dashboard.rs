//! The dashboard's queries, on a real Prometheus that scrapes the sidecar.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::{
    injected_pod::{
        kubelet::{items, text},
        read,
    },
    policies::TRANSLATE_PATH,
    support::*,
};

#[test]
fn every_query_returns_data() {
    let (platform, folder, port) = (
        Platform::start(),
        tempfile::TempDir::new().unwrap(),
        free_port(),
    );
    let upstream = Mock::start(None, |_| {
        json_response(200, &json!({"query": {"match_all": {}}}))
    });
    let settings = platform
        .settings()
        .set("SIDECAR_UPSTREAM_URL", &upstream.url);
    let sidecar = settings
        .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
        .start();

    let target = json!({"targets": [sidecar.ops.to_string()], "labels": {"namespace": "osdu"}});
    let job =
        json!({"job_name": "policy-sidecar", "scrape_interval": "1s", "static_configs": [target]});
    std::fs::write(
        folder.path().join("prometheus.yml"),
        json!({"scrape_configs": [job]}).to_string(),
    )
    .unwrap();
    let mut prometheus = tool("prometheus");
    prometheus.env_clear().current_dir(folder.path());
    prometheus.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let mut prometheus =
        Process::spawn(prometheus.arg(format!("--web.listen-address=127.0.0.1:{port}")));
    prometheus.wait_for_port(port);
    let ask = |path: &str, query: &str| {
        let query = query
            .replace("$namespace", "osdu")
            .replace("$__rate_interval", "1m");
        let query = utf8_percent_encode(&query, NON_ALPHANUMERIC);
        let reply = call(
            "GET",
            &format!("http://127.0.0.1:{port}/api/v1/{path}={query}"),
        )
        .send();
        // It is 503 while Prometheus starts.
        match reply.status {
            503 => Value::Null,
            _ => reply.expect(200).json()["data"].take(),
        }
    };

    let dashboard: Value = serde_json::from_str(&read("k8s/monitoring/dashboard.json")).unwrap();
    let token = platform.token("ana");
    let targets: Vec<_> = items(&dashboard["panels"])
        .flat_map(|panel| items(&panel["targets"]))
        .collect();
    assert!(targets.len() >= 12);
    for target in targets {
        eventually(text(&target["expr"]), || {
            sidecar.put_country("ana", "NO");
            sidecar.read_own(&token).expect(200);
            let translate = sidecar.call("POST", TRANSLATE_PATH).bearer(&token);
            translate.partition(PARTITION).send().expect(503);
            let series = &ask("query?query", text(&target["expr"]))["result"][0];
            let legend = text(&target["legendFormat"]).split("{{").skip(1);
            let mut labels = legend.map(|rest| rest.split("}}").next().unwrap());
            series["value"][1]
                .as_str()
                .is_some_and(|value| value != "NaN")
                && labels.all(|label| series["metric"][label].is_string())
        });
    }
    let variable = text(&dashboard["templating"]["list"][1]["query"]);
    let (metric, label) = variable["label_values(".len()..variable.len() - 1]
        .split_once(", ")
        .unwrap();
    assert_eq!(
        ask(&format!("label/{label}/values?match%5B%5D"), metric),
        json!(["osdu"])
    );
}
