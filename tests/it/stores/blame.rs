//! A dependency is reported as down only if it had a fair share of the request's time.

use std::{thread, time::Duration};

use super::*;

/// Entitlements takes most of the timeout, and a slow dependency takes more than the rest.
const TIMEOUT: &str = "6s";
const ENTITLEMENTS_DELAY: Duration = Duration::from_millis(4200);
const SLOW: Duration = Duration::from_millis(2200);

fn start(settings: Settings) -> Sidecar {
    let sidecar = settings.set("SIDECAR_TIMEOUT", TIMEOUT).start();
    wait_for_status(&sidecar, 404);
    sidecar
}

/// Sends an admin's request with a token that Entitlements has yet to be asked about.
fn send_late(platform: &Platform, sidecar: &Sidecar, method: &str) -> TestResponse {
    send_after(platform, sidecar, method, ENTITLEMENTS_DELAY)
}

fn send_after(
    platform: &Platform,
    sidecar: &Sidecar,
    method: &str,
    delay: Duration,
) -> TestResponse {
    let admin = format!("admin{}@example.com", fastrand::u64(..));
    let token = platform.token(&admin);
    platform.add_member(&token, PARTITION, &admin, &[ADMIN_GROUP]);
    platform.state.lock().entitlements_delay = delay;
    let request = sidecar.call_on(method, "uncached").bearer(&token);
    let body = if method.starts_with('P') {
        country("US")
    } else {
        String::new()
    };
    request.partition(PARTITION).body(body).send()
}

#[track_caller]
fn assert_nothing_was_down(sidecar: &Sidecar) {
    let lines = sidecar.process.logged("message", "dependency is down");
    assert!(lines.is_empty(), "{lines:?}");
}

fn assert_time_runs_out(platform: &Platform, sidecar: &Sidecar, methods: &[&str], name: &str) {
    for method in methods {
        let reply = send_late(platform, sidecar, method).expect(503).text();
        let expected = format!("time ran out before the {name} was asked");
        assert!(reply.contains(&expected), "{method}: {reply}");
    }
    assert_nothing_was_down(sidecar);
}

#[test]
fn redis_is_not_blamed_for_the_time_that_entitlements_took() {
    let platform = Platform::start();
    let redis = Redis::start();
    let relay = Relay::start(redis.port, None);
    let sidecar = start(platform.settings().on(&relay.url("redis")));
    sidecar.put_country(USER, "US");
    relay.inject_fault(NetworkFault::Delay(SLOW), FaultScope::Commands);
    assert_time_runs_out(&platform, &sidecar, &["PUT", "GET"], "store");
}

#[test]
fn dynamodb_is_not_blamed_for_the_time_that_entitlements_took() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let relay = Relay::start(dynamodb.port, None);
    let settings = platform.settings().on_dynamodb(&relay.url("http"));
    let sidecar = start(settings.set("SIDECAR_MAX_STALENESS", "0"));
    relay.inject_fault(NetworkFault::Delay(SLOW), FaultScope::All);
    assert_time_runs_out(&platform, &sidecar, &["GET", "PATCH", "DELETE"], "store");
}

#[test]
fn the_mirror_is_not_blamed_for_the_time_that_entitlements_took() {
    let platform = Platform::start();
    let upstream = Mock::start(None, |_| {
        thread::sleep(SLOW);
        json_response(404, &json!({}))
    });
    let settings = platform.settings().set("SIDECAR_MIRROR_WRITES", "true");
    let sidecar = start(settings.set("SIDECAR_UPSTREAM_URL", &upstream.url));
    assert_time_runs_out(&platform, &sidecar, &["PUT", "GET"], "Policy Service");
}

#[test]
fn redis_is_not_blamed_for_a_connection_that_a_late_write_closes() {
    let platform = Platform::start();
    let redis = Redis::start();
    let relay = Relay::start(redis.port, None);
    let sidecar = start(platform.settings().on(&relay.url("redis")));
    sidecar.put_country(USER, "US");
    relay.inject_fault(NetworkFault::HoldAt("+OK"), FaultScope::Commands);
    thread::scope(|scope| {
        scope.spawn(|| send_late(&platform, &sidecar, "PUT").expect(503));
        relay.wait_until_holding();
        let reply = sidecar.put(USER, country("NO")).expect(503).text();
        assert!(reply.contains("interrupted"), "{reply}");
    });
    assert_nothing_was_down(&sidecar);
}

#[test]
fn redis_is_not_blamed_for_missing_replicas_after_a_slow_entitlements_call() {
    let platform = Platform::start();
    let redis = Redis::start();
    let settings = platform.settings().on(&redis.url());
    let sidecar = start(settings.set("SIDECAR_REPLICA_ACKS", "1"));
    // This leaves over half of the timeout, but less than the usual wait for replicas.
    let delay = Duration::from_millis(1800);
    eventually("the error names the replicas", || {
        let reply = send_after(&platform, &sidecar, "PUT", delay).expect(503);
        reply.text().contains("replica")
    });
}
