//! Tests the Kubernetes manifests without a cluster, by starting the real programs with the
//! arguments, variables and volumes that the manifests give them.

pub mod kubelet;
mod lifecycle;

use std::{fs, process::Command};

use kubelet::{Data, Kubelet, data, items, text};
use serde_json::{Value, json};

use crate::{
    inject::{IMAGE, inject, named, objects, opa_pod, sidecar_of},
    support::*,
    webhook::{patched, review},
};

const USER: &str = "user@example.com";

/// Reads a file, given its path from the repository's root.
pub fn read(path: &str) -> String {
    fs::read_to_string(project_file(path)).unwrap()
}

fn manifest(path: &str) -> Value {
    objects(&read(path)).remove(0)
}

/// Returns a command for a tool, with no environment except `PATH`.
pub fn program(name: &str) -> Command {
    let mut program = tool(name);
    program
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    program
}

/// Returns the data of the ConfigMap that a directory's kustomization generates.
pub fn generated(directory: &str) -> Data {
    let generator = &manifest(&format!("{directory}/kustomization.yaml"))["configMapGenerator"][0];
    let literals = items(&generator["literals"]).map(|literal| {
        let (key, value) = text(literal).split_once('=').unwrap();
        (key.into(), value.into())
    });
    let files = items(&generator["files"]).map(text).map(|file| {
        let name = file.rsplit('/').next().unwrap();
        (name.into(), read(&format!("{directory}/{file}")))
    });
    literals.chain(files).collect()
}

fn put_country(service: &str, platform: &Platform, country: &str) -> TestRequest {
    call("PUT", &format!("{service}{USER_PATH}/{USER}"))
        .bearer(&platform.admin_token)
        .partition(PARTITION)
        .body(json!({"user_detail": {"country_code": country}}).to_string())
}

/// Starts k8s/redis, and creates the Secret that it needs.
fn start_redis(kubelet: &mut Kubelet) -> Process {
    let port = free_port();
    let url = format!("redis://:0a1b2c@127.0.0.1:{port}");
    kubelet.create(
        "secret",
        "policy-sidecar",
        data(&[("REDIS_PASSWORD", "0a1b2c"), ("SIDECAR_STORE_URL", &url)]),
    );

    let pod = &manifest("k8s/redis/redis.yaml")["spec"]["template"];
    let container = &pod["spec"]["containers"][0];
    let mut server = program(text(&container["command"][0]));
    server.args(["--bind", "127.0.0.1", "--port", &port.to_string()]);
    let mut redis = kubelet.start(pod, container, server);
    redis.wait_for_port(port);
    redis
}

#[test]
fn the_shipped_pod_decides_from_a_write_through_its_service() {
    let platform = Platform::start();
    let policy_service = Mock::start(None, |_| json_response(200, &json!("upstream")));
    let deployment = read("k8s/opa/deployment.yaml")
        .replace("http://entitlements", &platform.entitlements.url)
        .replace("http://policy", &policy_service.url);
    let pod = &objects(&inject(deployment, &[]))[0]["spec"]["template"];

    let mut kubelet = Kubelet::new(&[8181, 8190, 8191, 8192]);
    kubelet.create("configMap", "policy-sidecar", generated("k8s/base"));
    kubelet.create("configMap", "opa-policies", generated("k8s/opa"));
    let mut redis = start_redis(&mut kubelet);
    let _sidecar = kubelet.start(pod, sidecar_of(pod), binary());
    let _opa = kubelet.start(
        pod,
        named(&pod["spec"]["containers"], "opa"),
        program("opa"),
    );

    let token = platform.token(USER);
    platform.add_member(&token, PARTITION, USER, &["users"]);
    let allowed = || {
        let url =
            kubelet.url(&json!(8181)) + "/v1/data/osdu/partition/osdu/locationrestriction/allow";
        let input = json!({"input": {"token": token, "datapartitionid": PARTITION}});
        call("POST", &url)
            .body(input.to_string())
            .send()
            .expect(200)
            .json()["result"]
            .take()
    };
    let service = kubelet.url(&manifest("k8s/base/service.yaml")["spec"]["ports"][0]["targetPort"]);

    assert_eq!(allowed(), false);
    put_country(&service, &platform, "US").send().expect(201);
    assert_eq!(allowed(), true);
    put_country(&service, &platform, "CA").send().expect(201);
    assert_eq!(allowed(), false);

    let proxied = call("GET", &(kubelet.url(&json!(8190)) + "/api/policy/v1/info")).send();
    assert_eq!(proxied.expect(200).json(), "upstream");

    put_country(&service, &platform, "US").send().expect(201);
    redis.kill();
    eventually("OPA denies with the store down", || allowed() == false);
    assert!(kubelet.passes(pod, sidecar_of(pod), "readinessProbe"));
    assert!(kubelet.passes(pod, sidecar_of(pod), "livenessProbe"));
}

#[test]
fn a_charts_pod_takes_its_urls_from_opas_config_map_and_serves_a_mounted_certificate() {
    let platform = Platform::start();
    let chart = read("tests/fixtures/manifests/chart.yaml");
    let flags = ["--workload=opa", "--annotate=mount-secrets=sidecar-tls"];
    let pod = &objects(&inject(chart, &flags))[2]["spec"]["template"];

    let mut kubelet = Kubelet::new(&[8190, 8191, 8192]);
    kubelet.create(
        "configMap",
        "opa-envs",
        data(&[("ENTITLEMENTS_BASE_URL", &platform.entitlements.url)]),
    );
    kubelet.create_tls_secret("sidecar-tls");
    let settings = [
        ("SIDECAR_STORE_URL", "memory://"),
        (
            "SIDECAR_TLS_CERT",
            "/etc/policy-sidecar/secrets/sidecar-tls/tls.crt",
        ),
        (
            "SIDECAR_TLS_KEY",
            "/etc/policy-sidecar/secrets/sidecar-tls/tls.key",
        ),
    ];
    kubelet.create("configMap", "policy-sidecar", data(&settings));
    let _sidecar = kubelet.start(pod, sidecar_of(pod), binary());

    let put = put_country(&kubelet.url(&json!(8191)), &platform, "US");
    put.trusting(&kubelet.authority).send().expect(201);
}

#[test]
fn prometheus_finds_every_metric_that_the_alerts_use() {
    let platform = Platform::start();
    let pod = &objects(
        &read("k8s/opa/injected.yaml")
            .replace("http://entitlements", &platform.entitlements.url)
            .replace("http://policy\n", "''\n"),
    )[0]["spec"]["template"];
    let mut kubelet = Kubelet::new(&[8190, 8191, 8192]);
    kubelet.create(
        "configMap",
        "policy-sidecar",
        data(&[("SIDECAR_STORE_URL", "memory://")]),
    );
    let _sidecar = kubelet.start(pod, sidecar_of(pod), binary());
    put_country(&kubelet.url(&json!(8191)), &platform, "US")
        .send()
        .expect(201);

    let endpoint = &manifest("k8s/monitoring/pod-monitor.yaml")["spec"]["podMetricsEndpoints"][0];
    let port = &named(&sidecar_of(pod)["ports"], text(&endpoint["port"]))["containerPort"];
    let metrics = call("GET", &(kubelet.url(port) + text(&endpoint["path"])))
        .send()
        .expect(200)
        .text();

    let alerts = read("k8s/monitoring/alerts.yaml");
    let words = alerts.split(|c: char| !c.is_ascii_alphabetic() && c != '_');
    let used: Vec<_> = words
        .filter(|word| word.starts_with("policy_sidecar_"))
        .collect();
    assert!(!used.is_empty());
    for name in used {
        assert!(
            ["{", " "]
                .iter()
                .any(|next| metrics.contains(&format!("\n{name}{next}"))),
            "{name} is not exported"
        );
    }
}

#[test]
fn the_shipped_webhook_pod_responds_at_the_configured_path() {
    let pod = &manifest("k8s/webhook/deployment.yaml")["spec"]["template"];
    let container = &pod["spec"]["containers"][0];
    let certificate = objects(&read("k8s/webhook/certificate.yaml"))
        .pop()
        .unwrap();
    let mut kubelet = Kubelet::new(&[10250]);
    kubelet.create_tls_secret(text(&certificate["spec"]["secretName"]));
    let _webhook = kubelet.start(pod, container, binary());

    let port_name = &manifest("k8s/webhook/service.yaml")["spec"]["ports"][0]["targetPort"];
    let port = &named(&container["ports"], text(port_name))["containerPort"];
    let configuration = manifest("k8s/webhook/configuration.yaml");
    let path = text(&configuration["webhooks"][0]["clientConfig"]["service"]["path"]);

    let opa = opa_pod(json!({}));
    let post = call("POST", &(kubelet.url(port) + path)).trusting(&kubelet.authority);
    let response = post
        .body(review("CREATE", &opa).to_string())
        .send()
        .expect(200)
        .json();
    assert_eq!(
        sidecar_of(&patched(&opa, &response["response"]))["image"],
        IMAGE
    );
}
