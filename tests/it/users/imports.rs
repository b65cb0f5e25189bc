//! `users import`: JSON input, validation before the first write, batching and retries.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::*;

fn csv_of(users: &[String]) -> String {
    users
        .iter()
        .fold("user_id,country_code\n".to_owned(), |sheet, user| {
            sheet + user + ",NO\n"
        })
}

#[test]
fn json_is_read_as_lines_as_a_list_and_as_jq_prints_it() {
    let cli = UsersCli::new();
    let entries = [
        json!({"user_id": "a", "user_detail": {"n": 1}}),
        json!({"user_id": "b", "user_detail": {}}),
    ];
    let [a, b] = &entries;
    for file in [
        format!("{a}\n{b}\n"),
        format!("\u{feff}{a}\r\n\r\n\u{feff}{b}"),
        format!("{a:#}\n{b:#}"),
        format!("{:#}", json!(entries)),
        json!({"users": entries, "count": 2}).to_string(),
    ] {
        cli.sidecar.put_country("a", "US");
        let output = cli.import(&file);
        assert!(
            output.stderr.contains("replaces their whole record"),
            "{output:?}"
        );
        assert_eq!(
            output.json(),
            json!({"checked": 2, "written": 2, "skipped": 0})
        );
        assert_eq!(cli.records(), json!({"a": {"n": 1}, "b": {}}));
        cli.clear();
    }
    assert_eq!(cli.import("").json()["written"], 0);
}

#[test]
fn each_bad_line_is_named_and_nothing_is_written() {
    let cli = UsersCli::new();
    let good = |user: &str| json!({"user_id": user, "user_detail": {}}).to_string();
    let mut lines: Vec<_> = numbered_users(2100).iter().map(|user| good(user)).collect();
    let bad = [
        (
            3,
            r#"{"user_id": "cut", "user_detail": {"#.into(),
            "not valid JSON",
        ),
        (
            5,
            r#"{"user_id": "a" "user_detail": {}}"#.into(),
            "not valid JSON",
        ),
        (
            7,
            r#"{"user_id": 7, "user_detail": {}}"#.into(),
            "expected {",
        ),
        (
            9,
            r#"{"user_id": "d", "user_detail": {}, "ttl_seconds": 5}"#.into(),
            "ttl_seconds would not make the record expire",
        ),
        (1001, good("USER0000"), "USER0000 is also on line 1"),
        (
            1500,
            r#"{"user_id": "b", "country_code": "US"}"#.into(),
            "user_detail: user_detail is required",
        ),
        (
            1600,
            r#"{"delete": ["user0001"]}"#.into(),
            "an import cannot delete users",
        ),
        (
            2100,
            r#"{"user_id": "c", "user_detail": {"country_code": "UK"}}"#.into(),
            "user_detail.country_code: UK",
        ),
    ];
    bad.iter()
        .for_each(|(line, text, _)| lines[line - 1].clone_from(text));
    let output = cli.import(lines.join("\n"));
    for (line, _, reason) in &bad {
        output.fails_with(&[&format!("line {line}: {reason}"), "nothing was written"]);
    }
    output.fails_with(&["ignored, as attributes go inside user_detail: country_code"]);
    assert_eq!(
        output.stderr.lines().count(),
        bad.len() + 2,
        "{}",
        output.stderr
    );
    assert_eq!(cli.records(), json!({}));
}

#[test]
fn a_dry_run_uses_the_sidecars_own_rules_and_writes_nothing() {
    let cli = UsersCli::with(|settings| settings.set("SIDECAR_EXTRA_COUNTRY_CODES", "XK"));
    let dry_run = |code| {
        cli.run_with_input(
            &["import", "-", "--dry-run"],
            format!("user_id,country_code\na,{code}"),
        )
    };
    assert_eq!(
        dry_run("XK").json(),
        json!({"checked": 1, "written": 0, "skipped": 0})
    );
    dry_run("XX").fails_with(&["line 2"]);
    assert_eq!(cli.records(), json!({}));
}

#[test]
fn a_restore_skips_what_has_expired_or_was_unreadable() {
    let cli = UsersCli::new();
    let file = concat!(
        r#"{"user_id":"expired","user_detail":{},"ttl":600,"expires_at":"2001-01-01T00:00:00Z"}"#,
        "\n",
        r#"{"user_id":"broken","error":"it has no expiry"}"#
    );
    let dry_run = cli.run_with_input(&["import", "-", "--dry-run"], file);
    assert_eq!(dry_run.json()["skipped"], 2);
    let output = cli.import(file);
    assert!(
        output.stderr.contains("line 2: skipped, as broken")
            && output.stderr.contains("for 1 user, as on line 1"),
        "{output:?}"
    );
    assert_eq!(
        output.json(),
        json!({"checked": 1, "written": 0, "skipped": 2})
    );
    assert_eq!(cli.records(), json!({}));
}

#[test]
fn large_records_go_in_batches_that_fit() {
    let cli = UsersCli::new();
    let row = |user: &String, bytes| format!("{user},{}\n", "x".repeat(bytes));
    let rows: String = numbered_users(20)
        .iter()
        .map(|user| row(user, 250_000))
        .collect();
    assert_eq!(
        cli.import(format!("user_id,note\n{rows}")).json()["written"],
        20
    );
    let rows = [row(&"a".into(), 300_000), row(&"b".into(), 4 << 20)].concat();
    cli.import(format!("user_id,note\n{rows}")).fails_with(&[
        "line 2: user_detail: the record would be over",
        "line 3: the entry is over 4 MiB",
    ]);
}

#[test]
fn an_import_retries_during_an_outage_and_then_reports_how_far_it_got() {
    let cli = UsersCli::new();
    let users = numbered_users(2500);
    let url = format!("http://{}", cli.sidecar.local);
    let token = cli.platform.admin_token.clone();
    let writes = AtomicUsize::new(0);
    let gateway = Mock::start(None, move |request| {
        let is_write = request.uri().query().is_none();
        // The first batch fails once, and the second on all four attempts of the first import.
        if is_write && matches!(writes.fetch_add(1, SeqCst), 0 | 2..=5) {
            return json_response(503, &json!({"detail": "the store is unavailable"}));
        }
        let forwarded = call("POST", &format!("{url}{}", request.uri()))
            .bearer(&token)
            .partition(PARTITION);
        json_response(
            200,
            &forwarded.body(request.body()).send().expect(200).json(),
        )
    });
    let import = || cli.run_with_input(&["import", "-", "--url", &gateway.url], csv_of(&users));
    import().fails_with(&[
        "the store is unavailable",
        "after 1000 of 2500",
        "before line 1002",
        "up to line 2001",
        "safe to run it again",
    ]);
    assert!(cli.sidecar.list().keys().eq(&users[..1000]));
    import().ok();
    assert!(cli.sidecar.list().keys().eq(&users));
}

#[test]
fn a_token_file_that_is_empty_for_a_moment_does_not_stop_an_import() {
    let cli = UsersCli::new();
    let file = cli.directory.path().join("token.txt");
    let gateway = Mock::start(None, move |request| {
        let is_check = request.uri().query().is_some();
        std::fs::write(&file, if is_check { "" } else { "rotated" }).unwrap();
        json_response(200, &json!({"written": 0}))
    });
    let sheet = csv_of(&numbered_users(1001));
    cli.run_with_input(&["import", "-", "--url", &gateway.url], sheet)
        .ok();
    let first = format!("Bearer {}", cli.platform.admin_token);
    let requests = gateway.requests();
    let tokens = requests.iter().map(|it| &it.headers()["authorization"]);
    assert!(tokens.eq([&first, &first, &first, "Bearer rotated"]));
}

#[test]
fn a_failure_is_exit_1_even_if_stderr_is_closed() {
    let cli = UsersCli::new();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = cli.with_environment(binary());
    let status = command
        .args(["users", "get", "nobody"])
        .stderr(writer)
        .status();
    assert_eq!(status.unwrap().code(), Some(1));
}
