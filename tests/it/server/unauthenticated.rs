//! Tests that unauthenticated callers cannot lock admins or Search out of the service listener,
//! however much traffic they send.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use serde_json::json;

use super::*;
use crate::policies::TRANSLATE_PATH;

const BODY: &str = r#"{"user_detail": {}}"#;
/// This limits the service listener to 12 connections.
const FEW_DESCRIPTORS: u32 = 128;

/// Sends `bytes` on each connection, several times a second, for as long as `scenario` runs.
fn while_trickling(
    wires: &mut [RawConnection],
    bytes: impl AsRef<[u8]> + Sync,
    scenario: impl FnOnce(),
) {
    thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        let bytes = &bytes;
        scope.spawn(move || {
            let pause = Duration::from_millis(200);
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                for wire in &mut *wires {
                    // The sidecar may already have closed this connection.
                    let _ = wire.try_send(bytes);
                }
            }
        });
        scenario();
    });
}

impl Served {
    #[track_caller]
    fn assert_admin_writes(&self) {
        let put = self.put_head("a", &format!("Content-Length: {}", BODY.len())) + BODY;
        open(self.service, put).message().expect(201);
    }
}

#[test]
fn uploads_that_trickle_lock_out_neither_an_admin_nor_search() {
    let body = json!({"query": {"match_all": {}}, "result": {"match_all": {}}});
    let upstream_and_opa = Mock::start(None, move |_| json_response(200, &body));
    let served = Served::start_with(|settings| {
        settings
            .set("SIDECAR_UPSTREAM_URL", &upstream_and_opa.url)
            .set("SIDECAR_OPA_URL", &upstream_and_opa.url)
            .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
            .start()
    });
    let upload = request_head("POST /a", &["Content-Length: 100000"]);
    let mut uploads = flood(served.service, 520, &upload);
    while_trickling(&mut uploads, "x", || {
        served.assert_admin_writes();
        let search = [&*credentials(&served.token), "Content-Length: 2"];
        let search = request_head(&format!("POST {TRANSLATE_PATH}"), &search) + "{}";
        open(served.service, search).message().expect(200);
        served.assert_serves_opa_and_probes();
    });
}

#[test]
fn short_calls_back_to_back_lock_out_no_admin() {
    let upstream = Mock::start(None, |_| json_response(200, &json!("ok")));
    let served = Served::start_with(|settings| {
        let settings = settings.set("SIDECAR_UPSTREAM_URL", &upstream.url);
        serve_with_descriptors(FEW_DESCRIPTORS, &settings)
    });
    let upload = request_head("POST /a", &["Content-Length: 1"]);
    let mut callers = flood(served.service, 20, &upload);
    while_trickling(&mut callers, format!("x{upload}"), || {
        served.assert_admin_writes();
    });
}

#[test]
fn replies_that_trickle_lock_out_no_admin() {
    let served = Served::with_descriptors(FEW_DESCRIPTORS);
    let download = |_| {
        let client = open(served.service, request_head("GET /a", &[]));
        let mut upstream = served.upstream.accept();
        upstream.message();
        upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n");
        (client, upstream)
    };
    let (_clients, mut replies): (Vec<_>, Vec<_>) = (0..13).map(download).unzip();
    while_trickling(&mut replies, "x", || served.assert_admin_writes());
}

#[test]
fn no_kind_of_flood_closes_an_admins_write_or_idle_connection() {
    let served = Served::with_descriptors(FEW_DESCRIPTORS);
    let framing = format!("Expect: 100-continue\r\nContent-Length: {}", BODY.len());
    let mut idle = open(served.service, served.put_head("a", &framing));
    idle.head().expect(100);
    idle.send(BODY).message().expect(201);
    let hung = request_head("GET /a", &[]);
    let refused = request_head(&format!("PUT {USER_PATH}/a"), &["Content-Length: 9"]);
    for bytes in ["", "GET /a", &hung, &refused] {
        let mut write = open(served.service, served.put_head("a", &framing));
        write.head().expect(100);
        let _flood = flood(served.service, 40, bytes);
        served.assert_admin_writes();
        write.send(BODY).message().expect(201);
    }
    served.assert_reads(&mut idle);
}

#[test]
fn tokens_that_wait_for_entitlements_do_not_block_an_admin() {
    let served = Served::start_with(|settings| without_oidc(settings).start());
    served.assert_admin_writes();
    // The mock Entitlements cannot respond while its state is locked.
    let _held = served.platform.state.lock();
    let delete = request_head(&format!("DELETE {USER_PATH}/a"), &[&credentials("forged")]);
    let _waiting = flood(served.service, 300, &delete);
    // Requests are read in order, so this response shows that the whole flood has been read.
    open(
        served.service,
        request_head(&format!("GET {USER_PATH}"), &[]),
    )
    .message()
    .expect(400);
    served.assert_admin_writes();
    let unavailable = r#"requests_total{outcome="unavailable"}"#;
    assert_eq!(served.sidecar.metric(unavailable), Some(0.0));
}

/// Turns off JWT verification, so that only Entitlements verifies tokens.
fn without_oidc(settings: Settings) -> Settings {
    settings
        .set("SIDECAR_OIDC_ISSUERS", "")
        .set("SIDECAR_OIDC_AUDIENCES", "")
        .set("SIDECAR_USER_ID_CLAIMS", "")
}

#[test]
fn a_503_is_counted_by_listener_and_by_whether_its_caller_was_verified() {
    let mut redis = Redis::start();
    let served = Served::start_with(|settings| {
        let sidecar = without_oidc(settings)
            .set("SIDECAR_STORE_URL", redis.url())
            .set("SIDECAR_TIMEOUT", "5s")
            .start();
        sidecar.wait_for_dependency("store", "up");
        sidecar
    });
    served.assert_admin_writes();
    served.platform.state.lock().entitlements_status = Some(500);
    redis.stop();

    // All callers share one connection, as they do behind a gateway.
    let mut gateway = RawConnection::connect(served.service);
    let delete = |token| request_head(&format!("DELETE {USER_PATH}/a"), &[&credentials(token)]);
    for request in [
        delete(&served.platform.admin_token),
        delete("forged"),
        delete("forged"),
        self_read_by("forged"),
    ] {
        gateway.send(request).message().expect(503);
    }
    for (labels, count) in [
        (r#"route="delete",caller="verified""#, 1.0),
        (r#"route="delete",caller="unverified""#, 2.0),
        (r#"route="self_read",listener="service""#, 1.0),
        (r#"route="self_read",listener="local""#, 0.0),
    ] {
        let series = format!(r#"requests_total{{outcome="unavailable",{labels}}}"#);
        assert_eq!(served.sidecar.metric(&series), Some(count), "{labels}");
    }
}
