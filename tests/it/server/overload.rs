//! Tests that OPA and the health probes are still served while another caller floods the sidecar.

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::*;

impl Served {
    fn listener_metric(&self, metric: &str, listener: &str) -> f64 {
        let series = format!("{metric}{{listener=\"{listener}\"}}");
        self.sidecar.metric(&series).unwrap()
    }
}

#[test]
fn a_stalled_head_or_body_times_out_and_an_idle_connection_is_not() {
    let served = Served::start();
    let mut idle = served.local();
    served.assert_reads(&mut idle);
    let mut body = open(
        served.service,
        served.put_head("a", "Content-Length: 9") + "{",
    );
    let mut head = open(served.service, "GET / HT");
    let mut trickle = open(served.sidecar.local, "GET /");
    served.assert_serves_opa_and_probes();

    eventually("a head that trickles is cut off", || {
        trickle.try_send("x").is_err()
    });
    assert_eq!(head.read_until_closed(), "");
    assert_eq!(body.message().expect(408).header("connection"), "close");
    served.assert_reads(&mut idle);
}

#[test]
fn thousands_of_idle_connections_are_shed_on_their_own_listener_only() {
    let served = Served::start();
    let mut from_opa = served.local();
    served.assert_reads(&mut from_opa);
    let mut on_service = flood(served.service, 2_000, "");
    let _on_ops = flood(served.sidecar.ops, 500, "GET /li");

    served.assert_reads(&mut RawConnection::connect(served.service));
    served.assert_serves_opa_and_probes();
    served.assert_reads(&mut from_opa);
    assert_eq!(on_service[0].read_until_closed(), "");
    assert!(served.listener_metric("connections_shed_total", "service") >= 2_000.0 - 512.0);
    assert_eq!(
        served.listener_metric("connections_shed_total", "local"),
        0.0
    );
}

#[test]
fn with_few_descriptors_the_service_listener_cannot_take_them_all() {
    let served = Served::with_descriptors(128);
    let stalled_upload = request_head("POST /a", &["Content-Length: 9"]);
    let _floods = ["", "GET /a", &stalled_upload].map(|bytes| flood(served.service, 100, bytes));
    eventually("the service listener is full", || {
        served.listener_metric("connections_shed_total", "service") >= 200.0
    });
    served.assert_serves_opa_and_probes();
    assert!(!served.sidecar.process.output().contains("cannot accept"));
}

#[test]
fn calls_to_a_hung_upstream_are_shed_so_that_opa_is_served() {
    let served = Served::with_descriptors(128);
    let _hung = flood(served.sidecar.local, 40, &request_head("GET /a", &[]));
    served.assert_serves_opa_and_probes();
    assert!(served.listener_metric("connections_shed_total", "local") > 0.0);
}

#[test]
fn when_descriptors_run_out_it_sheds_connections_warns_once_and_recovers() {
    let served = Served::start();
    // Each listener's thread needs descriptors to start, so wait for all of them first.
    served.assert_reads(&mut RawConnection::connect(served.service));
    served.assert_serves_opa_and_probes();
    let pid = Pid::from_raw(served.sidecar.process.id() as i32);
    let few = Rlimit {
        current: Some(64),
        maximum: Some(64),
    };
    prlimit(pid, Resource::Nofile, few).unwrap();

    let idle = flood(served.sidecar.local, 150, "");
    served.assert_reads(&mut served.local());
    assert_eq!(
        served
            .sidecar
            .process
            .logged("message", "cannot accept a connection")
            .len(),
        1
    );
    drop(idle);
    served.assert_reads(&mut RawConnection::connect(served.service));
    served.assert_serves_opa_and_probes();
}

#[test]
fn a_flood_of_entitlements_calls_on_the_service_listener_does_not_block_opas() {
    let platform = Platform::start();
    let entitlements = Upstream::listen(None);
    let sidecar = platform
        .settings()
        .set("SIDECAR_OIDC_ISSUERS", "")
        .set("SIDECAR_OIDC_AUDIENCES", "")
        .set("SIDECAR_USER_ID_CLAIMS", "")
        .set("ENTITLEMENTS_BASE_URL", &entitlements.url)
        .set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0")
        .set("SIDECAR_TIMEOUT", "5m")
        .start();
    let start_read = |number| {
        open(
            sidecar.service.unwrap(),
            self_read_by(&format!("flood-{number}")),
        )
    };
    let _waiting: Vec<_> = (0..100).map(start_read).collect();
    let _unanswered: Vec<_> = (0..64).map(|_| entitlements.accept()).collect();

    let mut opa = open(sidecar.local, self_read_by("from-opa"));
    let mut call = entitlements.accept();
    assert_eq!(call.message().header("authorization"), "Bearer from-opa");
    let member = format!(r#"{{"memberEmail": "{USER}", "groups": []}}"#);
    call.send(format!(
        "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{member}",
        member.len()
    ));
    assert_eq!(opa.message().expect(404).json()["code"], "no_record");
}

#[test]
fn a_flood_of_distinct_bad_tokens_reaches_neither_the_issuer_nor_the_log() {
    let served = Served::start();
    let mut client = RawConnection::connect(served.service);
    let claims = served.platform.claims(USER);
    for _ in 0..2_000 {
        let forged = SigningKey::new("EdDSA").sign(&claims);
        client.send(self_read_by(&forged)).message().expect(401);
    }
    served.assert_serves_opa_and_probes();
    assert!(served.platform.issuer.requests().len() < 50);
    assert!(served.sidecar.process.output().lines().count() < 100);
}

#[test]
fn a_flood_of_distinct_users_keeps_the_cache_within_its_size() {
    let redis = Redis::start();
    let served = Served::start_with(|settings| {
        settings
            .set("SIDECAR_STORE_URL", redis.url())
            .set("SIDECAR_CACHE_SIZE", "1MiB")
            .start()
    });
    served.sidecar.wait_for_cache_mode("tracking");
    let mut client = RawConnection::connect(served.service);
    let admin = credentials(&served.platform.admin_token);
    for number in 0..3_000 {
        let line = format!("GET {USER_PATH}/{number:0500}");
        client
            .send(request_head(&line, &[&admin]))
            .message()
            .expect(404);
    }
    served.assert_serves_opa_and_probes();
    let bytes = served.sidecar.status()["cache"]["bytes"].as_u64().unwrap();
    assert!((1..=1 << 20).contains(&bytes), "{bytes}");
}
