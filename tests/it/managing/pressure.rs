//! Batches and lists when the store is slow or throttled, the client leaves, or the body is costly.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde_json::{Value, json};

use crate::support::*;

fn batch_of(users: &[String], detail: &Value) -> Value {
    let entry = |user| json!({"user_id": user, "user_detail": detail});
    json!({"users": users.iter().map(entry).collect::<Value>()})
}

#[test]
fn a_delayed_redis_write_still_expires_on_time() {
    for (variant, takes_end_times) in [(RedisVariant::REDIS, true), (RedisVariant::REDIS_6, false)]
    {
        let (platform, redis) = (Platform::start(), variant.start(&[]));
        let relay = Relay::start(redis.port, None);
        let sidecar = platform.settings().on(&relay.url("redis")).start();
        sidecar.wait_for_cache_mode("tracking");
        // The connection for writes is opened only now, and each reply to its handshake is late.
        relay.inject_fault(
            NetworkFault::Delay(Duration::from_millis(200)),
            FaultScope::Commands,
        );
        let end = SystemTime::now() + Duration::from_secs(600);
        let mut body = batch_of(&["a".into()], &json!({}));
        body["users"][0]["expires_at"] = humantime::format_rfc3339(end).to_string().into();
        sidecar.batch(body).expect(200);
        let millis = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap().as_millis();
        let now = millis(SystemTime::now());
        let left: u128 = redis.cli(&["PTTL", &stored_key("a")]).parse().unwrap();
        assert!((millis(end) - 120_000..=millis(end)).contains(&(now + left)));
        if takes_end_times {
            let stored = redis.cli(&["PEXPIRETIME", &stored_key("a")]);
            assert_eq!(stored, (millis(end) - 250).to_string());
        }
    }
}

#[test]
fn a_batch_stops_when_its_client_leaves_and_all_of_it_is_audited_before_the_exit() {
    let (platform, dynamodb) = (Platform::start(), DynamoDb::start());
    let relay = Relay::start(dynamodb.port, None);
    let mut sidecar = platform.settings().on_dynamodb(&relay.url("http")).start();
    sidecar.wait_for_dependency("store", "up");
    relay.inject_fault(NetworkFault::Delay(WAIT_LIMIT), FaultScope::All);
    let body = batch_of(&numbered_users(100), &json!({})).to_string();
    let headers = [
        format!("authorization: Bearer {}", platform.admin_token),
        format!("data-partition-id: {PARTITION}"),
        format!("content-length: {}", body.len()),
    ];
    let head = request_head(
        &format!("POST {USERS_PATH}"),
        &headers.each_ref().map(String::as_str),
    );
    let mut client = RawConnection::connect(sidecar.local);
    client.send(head + &body);
    eventually("the first step is sent", || {
        dynamodb.run("Scan", json!({}))["Count"] == 25
    });
    drop(client);
    eventually("the sidecar sees it leave", || {
        sidecar.metric(r#"requests_total{route="batch",outcome="cancelled"}"#) == Some(1.0)
    });
    sidecar.process.signal(Signal::TERM);
    eventually("it drains", || {
        sidecar.process.output().contains("draining")
    });
    relay.clear_fault();
    sidecar.process.wait_for_exit();

    let audited = |outcome| sidecar.process.logged("outcome", outcome).len();
    assert_eq!((audited("ok"), audited("cancelled")), (25, 75));
    assert_eq!(dynamodb.run("Scan", json!({}))["Count"], 25);
}

#[test]
fn a_batch_and_a_list_wait_out_throttling() {
    let calls = AtomicUsize::new(0);
    let dynamodb = Mock::start(None, move |request| {
        let operation = request.headers()["x-amz-target"].to_str().unwrap();
        // Throttle the first three attempts of the batch's two writes, of the list and of the patch.
        match (!operation.ends_with("GetItem")).then(|| calls.fetch_add(1, SeqCst)) {
            Some(0..=5 | 8..=10 | 12..=14) => {
                json_response(400, &json!({"__type": "ThrottlingException"}))
            }
            _ => dynamodb_response(&json!({})),
        }
    });
    let platform = Platform::start();
    let settings = platform.settings().set("SIDECAR_TIMEOUT", "10s");
    let sidecar = settings.on_dynamodb(&dynamodb.url).start();
    let written = sidecar.batch(batch_of(&numbered_users(2), &json!({})));
    assert_eq!(written.expect(200).json()["written"], 2);
    assert!(sidecar.list().is_empty());
    let patched = sidecar.batch(json!({"patch": [{"user_id": "a", "user_detail": {}}]}));
    assert_eq!(patched.expect(200).json()["written"], 1);
}

#[test]
fn no_body_takes_many_times_its_size_in_memory() {
    let (platform, schema) = (Platform::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&schema, r#"{"type": "object"}"#).unwrap();
    let sidecar = platform
        .settings()
        .set("SIDECAR_SCHEMA_FILE", schema.path())
        .start();
    sidecar.put_country("a", "NO");
    let before = sidecar.process.peak_mib();
    let nested = json!({"a": vec![[[0]]; 600_000]});
    let wide = (0..500).map(|n| (format!("{n:x}"), json!(0))).collect();
    for (body, status) in [
        (batch_of(&["a".into()], &nested).to_string(), 422),
        (format!(r#"{{{}"":0}}"#, r#""":0,"#.repeat(800_000)), 422),
        (batch_of(&numbered_users(1000), &wide).to_string(), 200),
    ] {
        sidecar.batch(body).expect(status);
    }
    let added = sidecar.process.peak_mib() - before;
    assert!(added < 40, "{added} MiB");
}
