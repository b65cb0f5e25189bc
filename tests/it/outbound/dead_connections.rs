//! Tests recovery when pooled connections have died unnoticed and new ones still work.

use std::{thread, time::Duration};

use serde_json::json;

use super::{
    nat::{FailureMode, Nat},
    *,
};
use crate::{policies::TRANSLATE_PATH, stores::country};

/// A read on a silent connection is retried after a quarter of this.
const TIMEOUT: &str = "8s";
const POOLED: usize = 6;
const NO_CONTENT: &str = "HTTP/1.1 204 No Content\r\n\r\n";

/// `read` must send one request through `nat`, and assert that it succeeds.
fn assert_no_read_fails(nat: &Nat, read: impl Fn(usize) + Sync) {
    for (round, mode) in [FailureMode::Reset, FailureMode::Silence]
        .into_iter()
        .enumerate()
    {
        let first = round * 100;
        nat.fill_pool_and_kill(POOLED, mode, |number| read(first + number));
        (first + POOLED..first + 2 * POOLED).for_each(&read);
        assert!(nat.dead_connections_used() <= 1, "{mode:?}");
    }
}

fn proxying_to(url: &str) -> Sidecar {
    Settings::new("")
        .set("ENABLE_USER_API_SUPPORT", "false")
        .set("SIDECAR_UPSTREAM_URL", url)
        .set("SIDECAR_UPSTREAM_TIMEOUT", TIMEOUT)
        .start()
}

fn on_dynamodb(platform: &Platform, nat: &Nat) -> Sidecar {
    let settings = platform.settings().set("SIDECAR_TIMEOUT", TIMEOUT);
    let sidecar = settings.on_dynamodb(&nat.url).start();
    sidecar.wait_for_dependency("store", "up");
    sidecar
}

#[test]
fn no_read_of_dynamodb_fails() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let nat = Nat::in_front_of(&dynamodb.endpoint());
    let sidecar = on_dynamodb(&platform, &nat);
    assert_no_read_fails(&nat, |user| {
        sidecar.get(&user.to_string()).expect(404);
    });
}

#[test]
fn no_call_to_entitlements_fails() {
    let platform = Platform::start();
    let nat = Nat::in_front_of(&platform.entitlements.url);
    let settings = platform.settings().set("SIDECAR_TIMEOUT", TIMEOUT);
    let sidecar = settings.set("ENTITLEMENTS_BASE_URL", &nat.url).start();
    assert_no_read_fails(&nat, |_| {
        read_as_new_admin(&sidecar, &platform).expect(404);
    });
}

#[test]
fn no_query_to_opa_fails() {
    let platform = Platform::start();
    let clause = json!({"match_all": {}});
    let server = json_server(json!({"query": clause, "result": clause}), None);
    let nat = Nat::in_front_of(&server.url);
    let sidecar = platform
        .settings()
        .set("SIDECAR_TIMEOUT", TIMEOUT)
        .set("SIDECAR_UPSTREAM_URL", &server.url)
        .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
        .set("SIDECAR_OPA_URL", &nat.url)
        .start();
    assert_no_read_fails(&nat, |_| {
        let call = sidecar.call("POST", TRANSLATE_PATH).partition(PARTITION);
        call.bearer(&platform.admin_token).send().expect(200);
    });
}

#[test]
fn no_proxied_read_fails() {
    let upstream = json_server(json!("ok"), None);
    let nat = Nat::in_front_of(&upstream.url);
    let sidecar = proxying_to(&nat.url);
    assert_no_read_fails(&nat, |_| {
        sidecar.call("GET", "/a").send().expect(200);
    });
}

#[test]
fn one_write_to_dynamodb_fails_and_is_not_sent_again() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let nat = Nat::in_front_of(&dynamodb.endpoint());
    let sidecar = on_dynamodb(&platform, &nat);
    nat.fill_pool_and_kill(POOLED, FailureMode::Reset, |user| {
        sidecar.put_country(&user.to_string(), "US")
    });
    sidecar.put("0", country("CA")).expect(503);
    sidecar.put_country("1", "CA");
    assert_eq!(sidecar.get("0").country(), "US");
}

#[test]
fn a_proxied_write_on_a_silent_connection_is_not_retried_and_the_next_write_succeeds() {
    let upstream = json_server(json!("ok"), None);
    let nat = Nat::in_front_of(&upstream.url);
    let sidecar = proxying_to(&nat.url);
    nat.fill_pool_and_kill(POOLED, FailureMode::Silence, |_| {
        sidecar.call("GET", "/a").send().expect(200);
    });
    let mut lost = RawConnection::connect(sidecar.local);
    lost.send(request_head("DELETE /lost", &[]));
    eventually("it is sent", || nat.dead_connections_used() == 1);
    // The other idle connections are closed after 2 s of silence. Until 4 s they have not expired.
    thread::sleep(Duration::from_secs(3));
    sidecar.call("DELETE", "/a").send().expect(200);
    assert!(upstream.requests().iter().all(|call| call.uri() == "/a"));
}

#[test]
fn a_slow_first_attempt_still_counts_and_delays_the_next_retry() {
    let upstream = Upstream::listen(None);
    let sidecar = proxying_to(&upstream.url);
    let mut client = RawConnection::connect(sidecar.local);
    let get = request_head("GET /a", &[]);
    client.send(&get);
    let mut pooled = upstream.accept();
    pooled.message();
    pooled.send(NO_CONTENT);
    client.message().expect(204);

    client.send(&get);
    pooled.message();
    let mut second = upstream.accept();
    second.message();
    pooled.send(NO_CONTENT);
    client.message().expect(204);
    assert_eq!(second.read_until_closed(), "");

    // This is past the usual time for a retry (2 s), and well before the delayed one (4 s).
    client.send(&get);
    pooled.message();
    thread::sleep(Duration::from_millis(2200));
    upstream.assert_no_connection();
    pooled.send(NO_CONTENT);
    client.message().expect(204);
}

#[test]
fn a_very_slow_response_still_leaves_time_to_retry_the_next_read() {
    let upstream = Upstream::listen(None);
    let sidecar = proxying_to(&upstream.url);
    let mut client = RawConnection::connect(sidecar.local);
    let get = request_head("GET /a", &[]);
    client.send(&get);
    let mut pooled = upstream.accept();
    pooled.message();
    // Delaying the next retry by all of this, on top of the usual 2 s, would pass the timeout.
    thread::sleep(Duration::from_millis(6100));
    pooled.send(NO_CONTENT);
    client.message().expect(204);

    client.send(&get);
    let mut second = upstream.accept();
    second.message();
    second.send(NO_CONTENT);
    client.message().expect(204);
}
