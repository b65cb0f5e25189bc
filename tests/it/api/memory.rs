//! Large requests and replies, in numbers that are inside every limit on count.

use serde_json::{Value, json};

use crate::support::*;

const LIMIT_MIB: u64 = 128;

/// Returns about 250 KB of short attributes, which take many times that size once parsed.
fn wide_attributes() -> Value {
    (0..26_000).map(|n| (format!("{n:x}"), json!(0))).collect()
}

fn raw(platform: &Platform, line: &str, body: &str) -> String {
    let length = format!("content-length: {}", body.len());
    request_head(line, &[&credentials(&platform.admin_token), &length]) + body
}

#[test]
fn large_writes_on_both_listeners_wait_for_memory_while_the_store_is_silent() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let settings = platform.settings().on(&redis.url());
    let sidecar = settings
        .set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0")
        .set("SIDECAR_TIMEOUT", "5s")
        .start();
    sidecar.put_country("a", "NO");
    redis.process.signal(Signal::STOP);

    let detail = wide_attributes();
    let one = json!({"user_detail": detail}).to_string();
    let entries = (0..15).map(|n| json!({"user_id": n.to_string(), "user_detail": detail}));
    let batch = json!({"users": entries.collect::<Value>()}).to_string();
    let kinds = [
        (raw(&platform, &format!("PATCH {USER_PATH}/a"), &one), 80),
        (raw(&platform, &format!("PUT {USER_PATH}/a"), &one), 40),
        (raw(&platform, &format!("POST {USERS_PATH}"), &batch), 4),
    ];
    std::thread::scope(|scope| {
        for address in [sidecar.local, sidecar.service.unwrap()] {
            for request in kinds
                .iter()
                .flat_map(|(request, count)| vec![request; *count])
            {
                scope.spawn(move || {
                    let mut client = RawConnection::connect(address);
                    // A busy machine may also read a body too slowly.
                    assert!(matches!(client.send(request).message().status(), 503 | 408));
                });
            }
        }
    });
    let peak = sidecar.process.peak_mib();
    assert!(peak < LIMIT_MIB, "{peak} MiB");

    redis.process.signal(Signal::CONT);
    eventually("the memory is free again", || {
        sidecar.put("a", &one).status == 201
    });
}

#[test]
fn large_replies_that_nobody_reads_are_limited_and_small_ones_are_still_served() {
    raise_open_file_limit();
    let platform = Platform::start();
    let settings = platform.settings().set("SIDECAR_LOG_LEVEL", "info");
    let sidecar = settings.set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0").start();
    let large = json!({"user_detail": {"a": "x".repeat(250_000)}});
    sidecar.put("large", large.to_string()).expect(201);
    sidecar.put_country("small", "NO");
    let (large, small) = (platform.token("large"), platform.token("small"));

    // The kernel's buffers hold only the first few of a connection's replies.
    let requests = request_head(&format!("GET {USER_PATH}"), &[&credentials(&large)]).repeat(30);
    let mut readers = Vec::new();
    while sidecar.read_own(&large).status == 200 {
        assert!(readers.len() < 200, "{} MiB", sidecar.process.peak_mib());
        readers.push(RawConnection::connect(sidecar.local));
        readers.last_mut().unwrap().send(&requests);
    }
    assert_eq!(sidecar.read_own(&small).country(), "NO");
    let mut other_listener = RawConnection::connect(sidecar.service.unwrap());
    other_listener.send(&requests).head().expect(200);
    assert!(sidecar.process.output().contains("too many large replies"));

    drop(readers);
    eventually("the memory is free again", || {
        sidecar.read_own(&large).status == 200
    });
}

#[test]
fn only_so_many_requests_may_be_large_at_once_and_small_ones_are_still_served() {
    raise_open_file_limit();
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put_country("a", "NO");
    let padding = format!("x-padding: {}", "x".repeat(60_000));
    let line = format!("PUT {USER_PATH}/a");
    let head = request_head(&line, &[&credentials(&platform.admin_token), &padding]);

    let mut unfinished = Vec::from_iter((0..600).map(|_| RawConnection::connect(sidecar.local)));
    for client in &mut unfinished {
        let _ = client.try_send(head.trim_end());
    }
    eventually("those over the limit are closed", || {
        sidecar.metric("connections_shed_total") > Some(0.0)
    });
    assert_eq!(sidecar.read_own(&platform.token("a")).country(), "NO");

    drop(unfinished);
    let large = json!({"user_detail": {"a": padding}}).to_string();
    eventually("a large request is served again", || {
        sidecar.as_admin("PUT", "a").body(&large).try_send().is_ok()
    });
}

#[test]
fn stalled_uploads_that_hold_all_the_memory_delay_no_small_put_or_delete() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let headers = [
        &*credentials(&platform.admin_token),
        "transfer-encoding: chunked",
        "expect: 100-continue",
    ];
    let head = request_head(&format!("PATCH {USER_PATH}/a"), &headers);
    let mut stalled = Vec::from_iter((0..16).map(|_| RawConnection::connect(sidecar.local)));
    for client in &mut stalled {
        client.send(&head).head().expect(100);
    }
    sidecar.put_country("a", "NO");
    sidecar.delete("a").expect(200);
    // Had these waited, the uploads would have timed out first.
    assert_eq!(
        sidecar.process.logged("target", "audit")[1]["action"],
        "delete"
    );
}

#[test]
fn only_so_many_idle_connections_keep_the_buffer_of_a_large_request() {
    raise_open_file_limit();
    let sidecar = Platform::start().settings().start();
    let padding = format!("x-padding: {}", "x".repeat(60_000));
    let request = request_head("GET /", &[&padding]);
    let kept_open = (0..600).filter_map(|_| {
        let mut client = RawConnection::connect(sidecar.local);
        let reply = client.send(&request).message().expect(404);
        (reply.header("connection") != "close").then_some(client)
    });
    assert_eq!(kept_open.collect::<Vec<_>>().len(), 256);
}
