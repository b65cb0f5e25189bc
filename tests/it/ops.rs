//! What an operator sees, and what they must never see.

use std::{io::Write, process::Stdio};

use serde_json::json;

use crate::support::*;

#[test]
fn the_sidecar_is_ready_and_proxies_with_every_dependency_down() {
    let (platform, upstream) = (
        Platform::start(),
        Mock::start(None, |_| json_response(200, &json!("up"))),
    );
    platform.issuer.stop();
    platform.entitlements.stop();
    let store = format!("redis://127.0.0.1:{}", free_port());
    let sidecar = platform
        .settings()
        .set("SIDECAR_STORE_URL", store)
        .set("SIDECAR_UPSTREAM_URL", &upstream.url)
        .start();
    sidecar.wait_for_dependency("store", "down");
    sidecar.wait_for_dependency("issuer", "down");
    for page in ["/livez", "/readyz"] {
        sidecar.ops_page(page).expect(200);
    }
    sidecar
        .call("GET", "/api/policy/v1/policies")
        .send()
        .expect(200);
    sidecar.get("ana").expect(503);

    let status = sidecar.status();
    assert!(
        status["dependencies"]["store"]["error"]
            .as_str()
            .unwrap()
            .contains("refused"),
        "{status}"
    );
    assert_eq!(status["dependencies"]["upstream"]["state"], "up");
    assert_eq!(status["dependencies"]["entitlements"]["state"], "untried");
    assert_eq!(
        sidecar.metric(r#"dependency_up{dependency="store"}"#),
        Some(0.0)
    );
    assert_eq!(
        sidecar.metric(r#"dependency_up{dependency="entitlements"}"#),
        None
    );
}

#[test]
fn each_listener_serves_only_its_own_paths() {
    let sidecar = Platform::start().settings().start();
    assert_eq!(
        sidecar.ops_page("/openapi.json").expect(200).text(),
        policy_sidecar::api::OPENAPI
    );
    sidecar.ops_page("/api/policy/v1/policies").expect(404);
    sidecar.call("GET", "/metrics").send().expect(404);
}

#[test]
fn metrics_count_what_happened_and_pass_promtool() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform
        .settings()
        .set("SIDECAR_STORE_URL", redis.url())
        .set("SIDECAR_MAX_STALENESS", "30s")
        .start();
    sidecar.wait_for_cache_mode("tracking");
    let token = platform.token("ana");
    for _ in 0..3 {
        sidecar.read_own(&token).expect(404);
    }
    sidecar.read_own("bad").expect(401);
    sidecar.put_country("eve", "NO");
    for (series, value) in [
        (
            r#"requests_total{route="self_read",outcome="no_record"}"#,
            3.0,
        ),
        (
            r#"requests_total{route="self_read",outcome="unauthenticated"}"#,
            1.0,
        ),
        (
            r#"requests_total{route="self_read",outcome="unavailable"}"#,
            0.0,
        ),
        (
            r#"request_duration_seconds_count{route="write",outcome="ok"}"#,
            1.0,
        ),
        (r#"cache_lookups_total{result="hit"}"#, 2.0),
        (r#"cache_lookups_total{result="miss"}"#, 1.0),
        (r#"cache_mode{mode="tracking"}"#, 1.0),
        ("cache_entries", 1.0),
        // These are the write, and one read each of the record and the partition's marker.
        (
            r#"dependency_calls_total{dependency="store",outcome="ok"}"#,
            3.0,
        ),
        (r#"dependency_up{dependency="entitlements"}"#, 1.0),
    ] {
        assert_eq!(sidecar.metric(series), Some(value), "{series}");
    }

    let metrics = sidecar.ops_page("/metrics").text();
    let mut promtool = tool("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(metrics.as_bytes())
        .unwrap();
    assert!(promtool.wait().unwrap().success());

    let manual = std::fs::read_to_string(project_file("docs/operating.md")).unwrap();
    for name in metrics.lines().filter_map(|line| {
        line.strip_prefix("# TYPE policy_sidecar_")?
            .split(' ')
            .next()
    }) {
        assert!(
            manual.contains(&format!("`{name}`")),
            "docs/operating.md lacks {name}"
        );
    }
}

#[test]
fn an_outage_logs_its_start_and_its_end_and_no_request() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    platform.entitlements.stop();
    for _ in 0..20 {
        sidecar.get("ana").expect(503);
    }
    platform.entitlements.resume();
    sidecar.get("ana").expect(404);
    let about_it = sidecar.process.logged("dependency", "entitlements");
    let messages: Vec<_> = about_it.iter().map(|line| &line["message"]).collect();
    assert_eq!(messages, ["dependency is down", "dependency is up again"]);
    assert!(sidecar.process.logged("route", "admin_read").is_empty());
}

#[test]
fn refusals_are_explained_without_flooding_the_log() {
    let sidecar = Platform::start().settings().start();
    let began = std::time::Instant::now();
    for _ in 0..50 {
        sidecar.read_own("opaque").expect(401);
    }
    let lines = sidecar.process.logged("message", "request refused");
    assert!(
        (5..=5 * (2 + began.elapsed().as_secs() as usize / 10)).contains(&lines.len()),
        "{}",
        lines.len()
    );
    assert_eq!(lines[0]["reason"], "the token is not a well-formed JWT");
}

#[test]
fn a_requests_lines_carry_its_correlation_and_trace_ids() {
    let platform = Platform::start();
    let sidecar = platform
        .settings()
        .set("SIDECAR_LOG_LEVEL", "DEBUG")
        .start();
    let trace = "0af7651916cd43dd8448eb211c80319c";
    for (header, value) in [
        ("traceparent", format!("00-{trace}-b7ad6b7169203331-01")),
        ("x-b3-traceid", trace.into()),
    ] {
        let id = format!("{header} \"quoted\"");
        sidecar
            .as_admin("GET", "ana")
            .header("correlation-id", &id)
            .header(header, value)
            .send()
            .expect(404);
        let lines = sidecar.process.logged("correlation_id", &id);
        assert_eq!(
            lines
                .iter()
                .map(|line| &line["trace_id"])
                .collect::<Vec<_>>(),
            [trace, trace]
        );
    }
}

#[test]
fn no_token_password_or_attribute_value_is_ever_shown() {
    const PASSWORD: &str = "secret-password";
    let (platform, mut redis) = (
        Platform::start(),
        Redis::start_with(&["--requirepass", PASSWORD]),
    );
    let upstream = Mock::start(None, |_| json_response(200, &json!("up")));
    let settings = platform
        .settings()
        .set(
            "SIDECAR_STORE_URL",
            format!("redis://:{PASSWORD}@127.0.0.1:{}", redis.port),
        )
        .set("SIDECAR_UPSTREAM_URL", &upstream.url)
        .set("SIDECAR_LOG_LEVEL", "trace");
    let sidecar = settings.start();
    let token = platform.token("ana");
    sidecar
        .put("ana", r#"{"user_detail": {"site": "secret-value"}}"#)
        .expect(201);
    sidecar.read_own(&token).expect(200);
    sidecar
        .put(
            "ana",
            r#"{"user_detail": {"country_code": "secret-value"}}"#,
        )
        .expect(422);
    sidecar
        .put(
            "ana",
            r#"{"user_detail": "secret-value", "ttl": "secret-value"}"#,
        )
        .expect(422);
    sidecar
        .call("GET", "/other?access_token=secret-token")
        .bearer("secret-token")
        .send()
        .expect(200);
    redis.cli(&[
        "-a",
        PASSWORD,
        "SET",
        "user-details:osdu:eve",
        r#"{"v":"secret-value"}"#,
        "EX",
        "600",
    ]);

    let mut shown = vec![
        sidecar.read_own("secret-token").expect(401).text(),
        sidecar.get("eve").expect(503).text(),
    ];
    shown.push(settings.run("check", &[]).1);
    redis.stop();
    upstream.stop();
    shown.push(
        sidecar
            .put("ana", r#"{"user_detail": {"site": "secret-value"}}"#)
            .expect(503)
            .text(),
    );
    shown.push(
        sidecar
            .call("GET", "/other?access_token=secret-token")
            .send()
            .expect(502)
            .text(),
    );
    shown.extend(["/metrics", "/status"].map(|page| sidecar.ops_page(page).text()));
    shown.extend([
        settings.run("serve", &["--help"]).1,
        settings.run("check", &[]).1,
        sidecar.process.output(),
    ]);

    assert!(
        sidecar.process.output().contains("request answered"),
        "the log is at its most verbose"
    );
    let token_parts = token.split('.').chain(platform.admin_token.split('.'));
    for secret in token_parts.chain(["secret-"]) {
        for text in &shown {
            assert!(!text.contains(secret), "{secret} is in {text}");
        }
    }
}

#[test]
fn a_start_up_error_is_one_line_in_the_logs_format() {
    let platform = Platform::start();
    let taken = platform.issuer.url.replace("http://", "");
    let webhook = ["--image", "sidecar:1", "--addr", "127.0.0.1:0"];
    for (command, arguments, variable, value) in [
        ("serve", &[][..], "SIDECAR_THREADS", "0"),
        ("serve", &[], "SIDECAR_LOG_LEVEL", "loud"),
        ("serve", &[], "SIDECAR_LOCAL_ADDR", &taken),
        ("dev", &[], "CACHE_EXPIRE_TIME", "0"),
        ("webhook", &webhook, "SIDECAR_TLS_CERT", ""),
    ] {
        for format in ["json", "auto", "text"] {
            let settings = platform.settings().set("SIDECAR_LOG_FORMAT", format);
            let (code, output) = settings.set(variable, value).run(command, arguments);
            assert_eq!((code, output.lines().count()), (1, 1), "{output}");
            assert!(
                output.contains("ERROR") && output.contains(variable),
                "{output}"
            );
            let is_json = serde_json::from_str::<serde_json::Value>(&output).is_ok();
            assert_eq!(is_json, format != "text", "{output}");
        }
    }
    let unknown = platform.settings().set("SIDECAR_LOG_FORMAT", "xml");
    assert!(unknown.run("serve", &[]).1.starts_with('{'));
}

#[test]
fn no_log_line_of_either_format_can_be_split() {
    let file = tempfile::NamedTempFile::with_prefix("a\u{2028}b\u{85}c").unwrap();
    for format in ["json", "text"] {
        let settings = Settings::new("").set("SIDECAR_LOG_FORMAT", format);
        let (_, output) = settings
            .set("SIDECAR_CA_FILE", file.path())
            .run("serve", &[]);
        assert!(output.contains(r"a\u2028b"), "{output}");
        assert!(!output.contains(['\u{2028}', '\u{85}']));
    }
}
