//! What the lines tell, and what they do not.

use super::*;

fn failed(hour: &str, action: &str) -> Value {
    line(
        hour,
        action,
        json!({"outcome": "unavailable", "status": 503}),
    )
}

fn of_another_user(hour: &str) -> Value {
    line(hour, "admin_read", json!({"user": "bo"}))
}

fn trip(line: Value) -> Value {
    let dates =
        json!({"override": "trip", "starts_at": march("05T06"), "expires_at": march("07T00")});
    with(line, dates)
}

/// Asserts the country at an hour, or `no_record`, or some words of why the lines do not tell.
#[track_caller]
fn assert_at(lines: &[Value], hour: &str, expected: &str) {
    let answer = history(&[USER, "--at", &march(hour)], text_of(lines)).json();
    let is_right = match answer["state"].as_str().unwrap() {
        "record" => answer["effective"]["country_code"] == expected,
        "unknown" => answer["why"].as_str().unwrap().contains(expected),
        state => state == expected,
    };
    assert!(is_right, "{expected}: {answer}");
}

#[test]
fn a_record_is_known_from_its_first_line_and_ends_at_its_expiry() {
    let lines = [change("02T00", "write", "SE", "NO")];
    assert_at(&lines, "01T00", "no earlier line");
    assert_at(&lines, "02T00", "NO");
    assert_at(&lines, "20T00", "may have been renewed");
    assert_at(
        &[lines[0].clone(), of_another_user("20T00")],
        "25T00",
        "no_record",
    );
    for (hour, end) in [("02T00", Value::Null), ("03T00", json!(march("02T00")))] {
        let answer = history(&[USER, "--at", &march(hour)], text_of(&lines)).json();
        assert_eq!(answer["lines_end_at"], end);
    }
    history(&[USER, "--at", "2999-01-01"], text_of(&lines)).fails_with(&["future"]);
}

#[test]
fn a_line_without_values_tells_only_of_deletes_and_expiries() {
    let first = change("01T00", "write", "", "NO");
    let released = [
        first.clone(),
        line("02T00", "write", json!({"ttl": 86400})),
        of_another_user("04T00"),
    ];
    assert_at(&released, "01T12", "NO");
    assert_at(&released, "02T12", "no values");
    assert_at(&released, "03T01", "no_record");
    assert_at(&[line("02T00", "delete", json!({}))], "03T00", "no_record");
    let omitted = json!({"changed_at": march("02T00"), "values_omitted": true});
    assert_at(
        &[first, line("02T00", "patch", omitted)],
        "03T00",
        "too large",
    );
}

#[test]
fn a_failed_write_is_in_doubt_until_a_later_line_settles_it() {
    for (action, before, settled) in [
        ("write", "NO", "NO"),
        ("write", "US", "US"),
        ("patch", "", "may have applied"),
        ("delete", "NO", "NO"),
        ("delete", "", "no_record"),
        ("delete", "US", "a line is missing"),
    ] {
        let mut lines = vec![change("01T00", "write", "", "NO"), failed("02T00", action)];
        assert_at(&lines, "03T00", "may have applied");
        lines.push(change("04T00", "write", before, "DE"));
        assert_at(&lines, "03T00", settled);
        assert_at(&lines, "05T00", "DE");
        if before != "US" || action != "delete" {
            assert_at(&lines, "01T12", "NO");
        }
    }
}

#[test]
fn a_missing_line_is_noticed_at_the_next_write() {
    for (before, hour) in [("US", "04T00"), ("", "04T00"), ("NO", "21T00")] {
        let lines = [
            change("01T00", "write", "", "NO"),
            change(hour, "write", before, "DE"),
        ];
        assert_at(&lines, "03T00", "a line is missing");
        let listed = history(&[USER], text_of(&lines)).json();
        assert_eq!(listed["changes"][1]["follows_gap"], true);
    }
}

#[test]
fn writes_that_the_clocks_put_in_the_wrong_order_give_no_answer() {
    let early = json!({"changed_at": "2026-03-01T23:59:59Z"});
    let lines = [
        change("01T00", "write", "", "NO"),
        change("02T00", "write", "NO", "US"),
        with(change("02T00", "write", "US", "DE"), early),
    ];
    assert_at(&lines, "03T00", "out of order");
}

#[test]
fn an_override_is_in_doubt_only_where_it_could_matter() {
    let record = change("01T00", "write", "", "NO");
    let lines = [record.clone(), trip(failed("02T00", "override_write"))];
    assert_at(&lines, "04T00", "NO");
    assert_at(&lines, "06T00", "override trip, the write at");
    assert_at(&lines, "07T00", "NO");
    let set_before_the_logs = trip(change("06T00", "override_delete", "US", ""));
    assert_at(&[record, set_before_the_logs], "03T00", "a line is missing");
}

#[test]
fn a_plain_date_is_its_start_and_later_changes_are_named() {
    let lines = [
        change("01T00", "write", "", "NO"),
        trip(change("02T00", "override_write", "", "US")),
        change("05T02", "write", "NO", "NO"),
        change("05T09", "patch", "NO", "SE"),
    ];
    let answer = history(&[USER, "--at", "2026-03-05"], text_of(&lines)).json();
    assert_eq!(answer["at"], march("05T00"));
    assert_eq!(answer["effective"]["country_code"], "NO");
    assert_eq!(
        answer["changes_later_that_day"],
        json!([march("05T06"), march("05T09")])
    );
}

#[test]
fn the_list_has_only_what_changed_or_may_have() {
    let unauthenticated = json!({"actor": null, "attributes": null});
    let lines = [
        change("01T00", "write", "", "NO"),
        change("02T00", "write", "NO", "NO"),
        with(
            change("03T00", "patch", "NO", "NO"),
            json!({"expires_at": march("10T00")}),
        ),
        line(
            "04T00",
            "write",
            json!({"outcome": "forbidden", "status": 403}),
        ),
        trip(line("05T00", "override_write", json!({"note": "dry_run"}))),
        line("06T00", "write", json!({"note": "batch_skipped"})),
        line("07T00", "admin_read", json!({})),
        with(failed("08T00", "delete"), unauthenticated),
        failed("09T00", "delete"),
    ];
    let listed = history(&[USER], text_of(&lines)).json();
    let changes = listed["changes"].as_array().unwrap();
    let times: Vec<_> = changes
        .iter()
        .map(|it| it["time"].as_str().unwrap())
        .collect();
    assert_eq!(times, ["01T00", "03T00", "09T00"].map(march));
    assert!(listed["unchanged"] == 1 && changes[2]["is_uncertain"] == true);
    let all = history(&[USER, "--all"], text_of(&lines)).json();
    assert_eq!(all["changes"][1]["time"], march("02T00"));
}

#[test]
fn the_lines_of_a_real_pod_without_values_show_who_changed_what() {
    let platform = Platform::start();
    let pod = platform.settings().start();
    pod.put_country(USER, "NO");
    eventually("the line", || {
        !pod.process.logged("target", "audit").is_empty()
    });
    let change = &history(&[USER], pod.process.output()).json()["changes"][0];
    assert!(change["actor"] == ADMIN && change["attributes"] == json!(["country_code"]));
}

#[test]
fn an_ignored_line_that_names_the_user_gives_no_answer() {
    let first = change("01T00", "write", "", "NO");
    for (ignored, state) in [
        (change("02T00", "write", "NO", "US"), "unknown"),
        (of_another_user("02T00"), "record"),
    ] {
        let input = format!("{first}\nother: {ignored}");
        assert_eq!(
            history(&[USER, "--at", &march("03T00")], input).json()["state"],
            state
        );
    }
}

#[test]
fn a_renewal_goes_ahead_of_the_change_that_it_raced_with() {
    let renewal = |time: &str| {
        let fields = json!({"changed_at": time, "expires_at": march("25T00")});
        with(change("02T00", "patch", "NO", "NO"), fields)
    };
    let mut lines = vec![
        change("01T00", "write", "", "NO"),
        with(
            change("02T00", "patch", "NO", "US"),
            json!({"expires_at": march("25T00")}),
        ),
        of_another_user("28T00"),
        renewal("2026-03-02T00:00:01Z"),
    ];
    assert_at(&lines, "03T00", "US");
    assert_at(&lines, "22T00", "US");
    assert_at(&lines, "26T00", "no_record");
    assert_eq!(history(&[USER], text_of(&lines)).json()["unchanged"], 1);

    // A renewal that fits the lines before it stays where it is.
    let undone = json!({"changed_at": "2026-03-02T00:00:00.5Z"});
    lines.push(with(change("02T00", "patch", "US", "NO"), undone));
    assert_at(&lines, "22T00", "NO");
    lines.truncate(3);
    lines.push(renewal("2026-03-02T00:01:00Z"));
    assert_at(&lines, "02T00", "a line is missing");
}

#[test]
fn a_replaced_override_shows_its_old_dates() {
    let indefinite = json!({"override": "trip", "expires_at": null});
    let lines = [
        trip(change("02T00", "override_write", "", "US")),
        with(change("03T00", "override_write", "US", "US"), indefinite),
    ];
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("log"), text_of(&lines)).unwrap();
    let shown = on_terminal(&format!("users history {USER} log"), |mut command| {
        command.current_dir(&directory);
        command
    });
    for dates in [
        "from: 2026-03-05T06:00:00Z → (at once)",
        "until: 2026-03-07T00:00:00Z → (no end)",
    ] {
        assert!(shown.contains(dates), "{shown}");
    }
}

#[test]
fn only_an_expiry_that_no_write_replaced_is_a_change_of_that_day() {
    let until = |line, hour| with(line, json!({"expires_at": march(hour)}));
    let lines = [
        until(change("01T00", "write", "", "NO"), "05T03"),
        until(change("02T00", "write", "NO", "NO"), "05T08"),
        change("06T00", "write", "", "NO"),
    ];
    let answer = history(&[USER, "--at", "2026-03-05"], text_of(&lines)).json();
    assert_eq!(answer["changes_later_that_day"], json!([march("05T08")]));
}
