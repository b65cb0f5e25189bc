//! Tests an injected pod's start-up, probes and shutdown, in the order that the kubelet uses.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use super::*;

/// A service mesh's proxy that is an ordinary container starts after the sidecar. All outgoing
/// traffic goes through it, so every dependency is unreachable at first.
#[test]
fn the_pod_starts_before_the_mesh_proxy_and_loses_no_write_during_shutdown() {
    let platform = Platform::start();
    let mut redis = Redis::start();
    let deployment = read("k8s/opa/deployment.yaml")
        .replace("http://entitlements", &platform.entitlements.url)
        .replace("http://policy", "http://127.0.0.1:1");
    let pod = &objects(&inject(deployment, &[]))[0]["spec"]["template"];
    let mut kubelet = Kubelet::new(&[8181, 8190, 8191, 8192]);
    kubelet.create(
        "configMap",
        "policy-sidecar",
        data(&[("SIDECAR_STORE_URL", &redis.url())]),
    );
    kubelet.create("configMap", "opa-policies", generated("k8s/opa"));
    redis.stop();
    platform.entitlements.stop();

    let container = sidecar_of(pod);
    for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
        assert!(
            container[probe]["exec"].is_object(),
            "{probe} must be an exec probe, or it would depend on the mesh proxy"
        );
        assert!(!kubelet.passes(pod, container, probe));
    }
    let mut sidecar = kubelet.start(pod, container, binary());
    let mut opa = kubelet.start(
        pod,
        named(&pod["spec"]["containers"], "opa"),
        program("opa"),
    );
    redis.restart();
    platform.entitlements.resume();
    let service = kubelet.url(&json!(8191));
    eventually("a write succeeds", || {
        put_country(&service, &platform, "US").send().status == 201
    });

    let written = AtomicUsize::new(0);
    let is_in_service = AtomicBool::new(true);
    let mut terminated = Instant::now();
    let delay = Duration::from_secs(5);
    thread::scope(|threads| {
        let stream = threads.spawn(|| {
            while is_in_service.load(SeqCst) {
                let put = call(
                    "PUT",
                    &format!("{service}{USER_PATH}/{}", written.load(SeqCst)),
                );
                let put = put.bearer(&platform.admin_token).partition(PARTITION);
                put.body(r#"{"user_detail": {}}"#).send().expect(201);
                written.fetch_add(1, SeqCst);
            }
        });
        // The kubelet signals the sidecar only after OPA has exited, which may be at once.
        opa.kill();
        terminated = Instant::now();
        sidecar.signal(Signal::TERM);
        eventually("the sidecar is not ready", || {
            !kubelet.passes(pod, container, "readinessProbe")
        });
        // A Service keeps sending requests for a while after a pod stops being ready.
        let enough = written.load(SeqCst) + 20;
        eventually("more writes have succeeded", || {
            written.load(SeqCst) >= enough || stream.is_finished()
        });
        is_in_service.store(false, SeqCst);
    });
    assert!(sidecar.wait_for_exit().success());
    assert!(terminated.elapsed() >= delay);
    assert_eq!(
        redis.cli(&["DBSIZE"]),
        (written.into_inner() + 1).to_string()
    );
}

#[test]
fn probe_reaches_a_wildcard_address_and_reports_a_wrong_one() {
    let settings = Settings::new("").set("ENABLE_USER_API_SUPPORT", "false");
    let sidecar = settings.start();
    let probe = |address: String| {
        // `probe` reads no other setting, so an invalid one must not fail it.
        let settings = settings.clone().set("SIDECAR_TIMEOUT", "never");
        settings
            .set("SIDECAR_OPS_ADDR", address)
            .run("probe", &["ready"])
    };
    assert_eq!(
        probe(format!("0.0.0.0:{}", sidecar.ops.port())),
        (0, String::new())
    );
    assert_output(
        probe(sidecar.local.to_string()),
        1,
        &["/readyz answered", "404"],
    );
    assert_output(
        probe(format!("127.0.0.1:{}", free_port())),
        1,
        &["SIDECAR_OPS_ADDR", "refused"],
    );
}
