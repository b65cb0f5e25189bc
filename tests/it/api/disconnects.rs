//! No write is sent for a client that has disconnected.

use serde_json::json;

use crate::support::*;

const GRANT: &str = r#"{"user_detail": {"country_code": "US"}}"#;

/// Returns each kind of write as a raw request. They name the users `u0` to `u5`.
fn every_kind_of_write(platform: &Platform) -> Vec<String> {
    let batch = json!({"users": [{"user_id": "u5", "user_detail": {"country_code": "US"}}]});
    let one = |method, user| format!("{method} {USER_PATH}/{user}");
    [
        (one("PUT", "u0"), "x-plain: 1", GRANT),
        (one("PUT", "u1"), "if-match: *", GRANT),
        (one("PATCH", "u2"), "x-plain: 1", GRANT),
        (one("DELETE", "u3"), "x-plain: 1", ""),
        (one("DELETE", "u4"), "if-match: *", ""),
        (
            format!("POST {USERS_PATH}"),
            "x-plain: 1",
            &batch.to_string(),
        ),
    ]
    .into_iter()
    .map(|(line, header, body)| {
        let length = format!("content-length: {}", body.len());
        request_head(
            &line,
            &[&credentials(&platform.admin_token), header, &length],
        ) + body
    })
    .collect()
}

/// Sends the requests to a frozen sidecar, disconnects, and thaws it. Bytes that follow a request
/// keep hyper from noticing the disconnect.
fn abandon_while_frozen(sidecar: &Sidecar, requests: &[String]) {
    sidecar.process.signal(Signal::STOP);
    eventually("every thread has stopped", || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", sidecar.process.id()));
        let mut stats = threads.unwrap().map(|it| it.unwrap().path().join("stat"));
        stats.all(|stat| std::fs::read_to_string(stat).is_ok_and(|it| it.contains(") T ")))
    });
    for request in requests {
        let mut client = RawConnection::connect(sidecar.local);
        client.send(format!("{request}GET /"));
        client.close();
    }
    sidecar.process.signal(Signal::CONT);
}

#[test]
fn a_thawed_pod_sends_no_write_whose_client_gave_up() {
    let (platform, redis, dynamodb) = (Platform::start(), Redis::start(), DynamoDb::start());
    for settings in [
        platform.settings(),
        platform.settings().on(&redis.url()),
        platform.settings().on_dynamodb(&dynamodb.endpoint()),
    ] {
        let sidecar = settings.start();
        let users = ["u0", "u1", "u2", "u3", "u4", "u5"];
        users
            .iter()
            .for_each(|user| sidecar.put_country(user, "NO"));

        abandon_while_frozen(&sidecar, &every_kind_of_write(&platform));
        eventually("each write is audited", || {
            sidecar.process.logged("target", "audit").len() == 2 * users.len()
        });
        assert_eq!(
            sidecar.process.logged("outcome", "cancelled").len(),
            users.len()
        );
        for user in users {
            assert_eq!(sidecar.get(user).country(), "NO", "{user}");
        }
    }
}

#[test]
fn a_thawed_pod_neither_mirrors_nor_proxies_a_write_whose_client_gave_up() {
    let platform = Platform::start();
    for (setting, value) in [
        ("SIDECAR_MIRROR_WRITES", "true"),
        ("ENABLE_USER_API_SUPPORT", "false"),
    ] {
        let upstream = Mock::start(None, |_| json_response(201, &json!({})));
        let settings = platform
            .settings()
            .set("SIDECAR_UPSTREAM_URL", &upstream.url);
        let sidecar = settings.set(setting, value).start();
        let mut write = every_kind_of_write(&platform).remove(0);
        if value == "false" {
            write = write.replace(USER_PATH, "/api/policy/v1/policies");
        }
        abandon_while_frozen(&sidecar, &[write]);
        eventually("the request ends", || {
            sidecar.metric("requests_total") == Some(1.0)
        });
        assert_eq!(upstream.requests().len(), 0, "{setting}");
    }
}

#[test]
fn a_write_is_not_sent_if_its_client_leaves_while_it_connects_to_redis() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let relay = Relay::start(redis.port, None);
    let sidecar = platform.settings().on(&relay.url("redis")).start();
    sidecar.wait_for_cache_mode("tracking");
    // The connection for writes is opened by the first write, and it asks for the server's id.
    relay.inject_fault(NetworkFault::HoldAt("run_id"), FaultScope::Commands);
    let mut client = RawConnection::connect(sidecar.local);
    client.send(&every_kind_of_write(&platform)[0]);
    relay.wait_until_holding();
    assert_eq!(client.shut_down_and_read(), "");
    relay.clear_fault();

    eventually("the write is audited", || {
        !sidecar.process.logged("outcome", "cancelled").is_empty()
    });
    assert_eq!(redis.cli(&["EXISTS", &stored_key("u0")]), "0");
}

#[test]
fn a_write_that_was_sent_before_its_client_left_is_audited_with_its_result() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let relay = Relay::start(redis.port, None);
    let sidecar = platform.settings().on(&relay.url("redis")).start();
    sidecar.put_country("u3", "NO");
    relay.inject_fault(NetworkFault::HoldAt(":1\r\n"), FaultScope::Commands);
    let mut client = RawConnection::connect(sidecar.local);
    client.send(&every_kind_of_write(&platform)[3]);
    eventually("the record is deleted", || {
        redis.cli(&["EXISTS", &stored_key("u3")]) == "0"
    });
    assert_eq!(client.shut_down_and_read(), "");
    relay.clear_fault();
    assert_eq!(audited_outcome(&sidecar, "delete"), "ok");
}

#[test]
fn a_write_that_was_only_mirrored_is_audited_as_one_that_may_have_applied() {
    let (platform, upstream) = (Platform::start(), Upstream::listen(None));
    let settings = platform
        .settings()
        .set("SIDECAR_UPSTREAM_URL", &upstream.url);
    let sidecar = settings.set("SIDECAR_MIRROR_WRITES", "true").start();
    let mut client = RawConnection::connect(sidecar.local);
    client.send(&every_kind_of_write(&platform)[0]);
    let mut mirrored = upstream.accept();
    mirrored.message();
    assert_eq!(client.shut_down_and_read(), "");
    mirrored.send(OK_AND_CLOSE);

    assert_eq!(audited_outcome(&sidecar, "write"), "unavailable");
    sidecar.read_own(&platform.token("u0")).expect(404);
}

fn audited_outcome(sidecar: &Sidecar, action: &str) -> serde_json::Value {
    let lines = || sidecar.process.logged("action", action);
    eventually("the call is audited", || !lines().is_empty());
    lines()[0]["outcome"].clone()
}
