//! Audit lines, and what happens when the log is not read.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::*;

fn audited(sidecar: &Sidecar, fields: &[&str]) -> Value {
    let lines = sidecar.process.logged("target", "audit");
    lines
        .iter()
        .map(|line| {
            fields
                .iter()
                .map(|&field| line[field].clone())
                .collect::<Value>()
        })
        .collect()
}

#[test]
fn each_admin_call_is_one_json_line_whatever_the_log_settings() {
    let platform = Platform::start();
    let settings = platform.settings().set("SIDECAR_LOG_LEVEL", "info");
    let sidecar = settings.start();
    let user = platform.token("Eve");
    platform.add_member(&user, PARTITION, "eve", &["users"]);

    let body = r#"{"user_detail": {"country_code": "NO", "a\"\n": 1}, "ttl": 60}"#;
    sidecar
        .as_admin("PUT", "A%22na")
        .header("correlation-id", "c1")
        .body(body)
        .send()
        .expect(201);
    sidecar.get("nobody").expect(404);
    sidecar.put("ana", "{}").expect(422);
    sidecar
        .call_on("DELETE", "ana")
        .partition(PARTITION)
        .bearer(&user)
        .send()
        .expect(403);
    sidecar
        .call_on("DELETE", "ana")
        .partition(PARTITION)
        .send()
        .expect(401);
    sidecar.read_own(&user).expect(404);

    assert_eq!(
        audited(
            &sidecar,
            &[
                "actor",
                "action",
                "partition",
                "user",
                "attributes",
                "ttl",
                "outcome"
            ]
        ),
        json!([
            [
                ADMIN,
                "write",
                "osdu",
                "a\"na",
                ["country_code", "a\"\n"],
                60,
                "ok"
            ],
            [
                ADMIN,
                "admin_read",
                "osdu",
                "nobody",
                null,
                null,
                "no_record"
            ],
            [ADMIN, "write", "osdu", "ana", null, null, "invalid"],
            ["eve", "delete", "osdu", "ana", null, null, "forbidden"],
            [null, "delete", "osdu", "ana", null, null, "unauthenticated"],
        ])
    );
    assert_eq!(audited(&sidecar, &["correlation_id"])[0], json!(["c1"]));

    let address = format!("127.0.0.1:{}", free_port());
    let quiet = settings
        .set("SIDECAR_LOG_LEVEL", "error")
        .set("SIDECAR_LOG_FORMAT", "text")
        .set("SIDECAR_LOCAL_ADDR", &address);
    let mut process = Process::spawn(&mut quiet.command("serve"));
    process.wait_until("it answers", |_| {
        call("GET", &format!("http://{address}{USER_PATH}/ana"))
            .try_send()
            .is_ok()
    });
    assert_eq!(process.logged("target", "audit").len(), 1);
}

#[test]
fn a_delete_whose_client_left_before_it_was_sent_is_audited_as_cancelled() {
    let platform = Platform::start();
    let sidecar = platform
        .settings()
        .set("SIDECAR_ENTITLEMENTS_CACHE_TIME", "0")
        .start();
    sidecar.put_country("ana", "NO");

    // Holding this lock makes Entitlements hang.
    let held = platform.state.lock();
    let mut client = RawConnection::connect(sidecar.local);
    client.send(request_head(
        &format!("DELETE {USER_PATH}/ana"),
        &[&credentials(&platform.admin_token)],
    ));
    eventually("Entitlements is asked", || {
        platform.entitlements.requests().len() == 2
    });
    assert_eq!(client.shut_down_and_read(), "");
    drop(held);

    eventually("the delete is audited", || {
        audited(&sidecar, &["action", "outcome"])[1] == json!(["delete", "cancelled"])
    });
    sidecar.get("ana").expect(200);
}

#[test]
fn a_request_that_a_shutdown_drops_is_audited_as_cancelled() {
    let (platform, silent_entitlements) = (Platform::start(), Upstream::listen(None));
    let mut sidecar = platform
        .settings()
        .set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0")
        .set("ENTITLEMENTS_BASE_URL", &silent_entitlements.url)
        .start();
    let credentials = credentials(&platform.admin_token);
    let _unanswered = [sidecar.local, sidecar.service.unwrap()].map(|address| {
        let mut client = RawConnection::connect(address);
        client.send(request_head(
            &format!("DELETE {USER_PATH}/ana"),
            &[&credentials],
        ));
        let unanswered = silent_entitlements.accept();
        assert_eq!(client.shut_down_and_read(), "");
        unanswered
    });
    sidecar.process.signal(Signal::TERM);
    assert!(sidecar.process.wait_for_exit().success());
    assert_eq!(
        audited(&sidecar, &["action", "actor", "user", "outcome"]),
        json!(vec![["delete", ADMIN, "ana", "cancelled"]; 2])
    );
}

/// Starts a sidecar whose log is not read, after its first line, until the returned file is dropped.
fn with_unread_log(platform: &Platform, level: &str) -> (Sidecar, NamedTempFile) {
    with_log_reader(
        platform,
        platform.settings().set("SIDECAR_LOG_LEVEL", level),
        "cat",
    )
}

/// The log's reader takes one line, waits until the returned file is dropped, and then runs `then`.
fn with_log_reader(
    platform: &Platform,
    settings: Settings,
    then: &str,
) -> (Sidecar, NamedTempFile) {
    let script = format!(
        r#"exec "$0" serve 2> >(read -r first; echo "$first"; while [ -e "$1" ]; do sleep 0.1; done; exec {then})"#
    );
    let stall = NamedTempFile::new().unwrap();
    let serve = settings.command("serve");
    let variables = serve
        .get_envs()
        .flat_map(|(name, value)| Some((name, value?)));
    let mut command = tool("bash");
    command
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        .envs(variables);
    command
        .args(["-c", &script])
        .arg(serve.get_program())
        .arg(stall.path());
    (Sidecar::spawn(&mut command, &platform.admin_token), stall)
}

#[test]
fn an_unread_log_stops_admin_calls_but_no_decision_and_loses_no_write() {
    let platform = Platform::start();
    let (sidecar, stall) = with_unread_log(&platform, "info");
    let bulky = json!({"user_detail": {"country_code": "NO", "n".repeat(10_000): 1}}).to_string();
    let stored = (0..1000)
        .take_while(|_| sidecar.put("ana", &bulky).status == 201)
        .count();
    assert!((100..1000).contains(&stored), "{stored}");
    assert!(sidecar.delete("ana").expect(503).text().contains("audited"));
    sidecar.read_own("refused, and so logged").expect(401);
    assert_eq!(sidecar.read_own(&platform.token("ana")).country(), "NO");

    drop(stall);
    eventually("the log catches up", || {
        sidecar
            .process
            .output()
            .contains("the log was not being read")
    });
    assert_eq!(audited(&sidecar, &["status"]), json!(vec![[201]; stored]));
    sidecar.delete("ana").expect(200);
}

/// Acknowledges more writes than a pipe holds lines of, and sends SIGTERM. Returns their number.
fn stop_with_a_backlog(sidecar: &Sidecar) -> usize {
    let bulky = json!({"user_detail": {"n".repeat(10_000): 1}}).to_string();
    let writes = (0..30).map(|_| sidecar.put("ana", &bulky).expect(201));
    let count = writes.count();
    sidecar.process.signal(Signal::TERM);
    count
}

#[test]
fn the_process_waits_for_a_paused_log_reader_before_it_exits() {
    let platform = Platform::start();
    let settings = platform.settings().set("SIDECAR_DRAIN_TIMEOUT", "5m");
    let (mut sidecar, stall) = with_log_reader(&platform, settings, "cat");
    let written = stop_with_a_backlog(&sidecar);
    let paused = std::time::Instant::now();
    sidecar
        .process
        .wait_until("the reader has paused for 3 s", |_| {
            paused.elapsed().as_secs() >= 3
        });
    drop(stall);
    assert!(sidecar.process.wait_for_exit().success());
    eventually("every write has a line", || {
        sidecar.process.logged("target", "audit").len() == written
    });
}

#[test]
fn the_exit_code_is_1_if_audit_lines_were_lost() {
    let platform = Platform::start();
    let settings = platform.settings().set("SIDECAR_DRAIN_TIMEOUT", "1s");
    let (mut sidecar, _stall) = with_log_reader(&platform, settings, "cat");
    stop_with_a_backlog(&sidecar);
    assert_eq!(sidecar.process.wait_for_exit().code(), Some(1));
}

#[test]
fn no_write_is_made_once_the_log_reader_has_exited_but_decisions_go_on() {
    let platform = Platform::start();
    let (sidecar, stall) = with_log_reader(&platform, platform.settings(), "echo gone <&-");
    sidecar.put_country("ana", "NO");
    // This write is let through while the log still works, and its body comes later.
    let (mut slow, body) = (
        RawConnection::connect(sidecar.local),
        r#"{"user_detail":{}}"#,
    );
    let length = format!("content-length: {}", body.len());
    let headers = [
        &*credentials(&platform.admin_token),
        &length,
        "expect: 100-continue",
    ];
    slow.send(request_head(&format!("PUT {USER_PATH}/ana"), &headers))
        .head()
        .expect(100);
    drop(stall);
    eventually("the reader has closed the pipe", || {
        sidecar.process.output().contains("gone")
    });
    assert!(sidecar.delete("ana").expect(503).text().contains("audited"));
    assert_eq!(sidecar.metric("log_lines_dropped_total"), Some(1.0));
    sidecar.batch(json!({"delete": ["ana"]})).expect(503);
    slow.send(body).message().expect(503);
    assert_eq!(sidecar.status()["log_stalled"], true);
    assert_eq!(sidecar.read_own(&platform.token("ana")).country(), "NO");
}

#[test]
fn a_batch_whose_client_disconnects_writes_its_lines_without_waiting_for_the_reader() {
    let platform = Platform::start();
    let (sidecar, stall) = with_unread_log(&platform, "info");
    // This fills the pipe and the backlog so far that batches wait for the reader.
    let bulky = json!({"user_detail": {"n".repeat(10_000): 1}}).to_string();
    for _ in 0..12 {
        sidecar.put("filler", &bulky).expect(201);
    }
    for batch in 0..4 {
        let entry = |user| json!({"user_id": format!("{batch}-{user}"), "user_detail": {}});
        let body = json!({"users": (0..200).map(entry).collect::<Value>()}).to_string();
        let length = format!("content-length: {}", body.len());
        let headers = [&*credentials(&platform.admin_token), &length];
        let mut client = RawConnection::connect(sidecar.local);
        client.send(request_head(&format!("POST {USERS_PATH}"), &headers) + &body);
        eventually("the batch has started", || {
            sidecar.get(&format!("{batch}-0")).status == 200
        });
    }
    // Only four batches run at once, so this one is served only if another has ended.
    sidecar.batch(json!({"delete": []})).expect(200);

    drop(stall);
    eventually("every user has a line", || {
        sidecar.process.logged("note", "batch").len() == 800
    });
}

#[test]
fn a_flood_of_refusals_blocks_no_write_and_hides_no_outage_in_the_log() {
    let platform = Platform::start();
    let (sidecar, stall) = with_unread_log(&platform, "debug");
    let user = platform.token("eve");
    platform.add_member(&user, PARTITION, "eve", &["users"]);
    // Each flood writes more than the whole backlog can hold.
    let flood = |token, status| {
        let line = format!("DELETE {USER_PATH}/{}", "x".repeat(512));
        let id = format!("correlation-id: {}", "c".repeat(256));
        let request = request_head(&line, &[&credentials(token), &id]);
        let mut client = RawConnection::connect(sidecar.local);
        for _ in 0..1500 {
            client.send(&request).message().expect(status);
        }
        sidecar.put_country("ana", "NO");
        sidecar.delete("ana").expect(200);
    };
    flood("forged", 401);
    platform.entitlements.stop();
    let unknown = platform.token("unknown");
    sidecar
        .call_on("GET", "ana")
        .bearer(&unknown)
        .partition(PARTITION)
        .send()
        .expect(503);
    platform.entitlements.resume();
    flood(&user, 403);
    assert!(sidecar.metric("log_lines_dropped_total") > Some(0.0));

    drop(stall);
    eventually("the log catches up", || {
        sidecar.process.output().contains("dropped_lines")
    });
    assert_eq!(sidecar.process.logged("actor", ADMIN).len(), 4);
    assert!(sidecar.process.output().contains("dependency is down"));
}

#[test]
fn a_line_holds_nothing_that_breaks_or_hides_text_and_is_under_16_kib() {
    const UNSAFE: &str = "\u{2028}\u{2029}\u{85}\u{9b}\u{7f}\u{202e}\u{200b}\u{e0041}";
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let admin = format!("a{}a", "\u{ad}".repeat(255));
    let token = platform.token(&admin);
    platform.add_member(&token, PARTITION, &admin, &[ADMIN_GROUP]);
    let put = |names: &[String]| {
        let detail: Value = names.iter().map(|name| (name, 1)).collect();
        sidecar
            .call_on("PUT", &format!("a{}a", "%E2%80%A8".repeat(170)))
            .bearer(&token)
            .partition(PARTITION)
            .header("correlation-id", "\"".repeat(256))
            .body(json!({"user_detail": detail}).to_string())
            .send()
            .expect(201);
    };
    put(&[format!("å{UNSAFE}")]);
    put(&["n".repeat(200_000), "site".into()]);
    put(&Vec::from_iter((0..5000).map(|n| format!("{n}{UNSAFE}"))));

    let output = sidecar.process.output();
    assert!(!output.contains(|c| UNSAFE.contains(c)));
    assert!(output.lines().all(|line| line.len() < 16 * 1024));
    let lines = audited(&sidecar, &["attributes", "attributes_omitted"]);
    assert_eq!(lines[0], json!([[format!("å{UNSAFE}")], null]));
    assert_eq!(lines[1], json!([["site"], 1]));
    let listed = lines[2][0].as_array().unwrap().len();
    assert_eq!(lines[2][1], 5000 - listed);
}
