//! `users override`, what overrides add to `get`, `delete` and `export`, and times on the command line.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::*;

const GUIDE: &str = "docs/overrides.md";

fn time_of(text: &Value) -> SystemTime {
    humantime::parse_rfc3339(text.as_str().unwrap()).unwrap()
}

#[test]
fn each_command_of_the_guide_prints_what_it_shows() {
    let setting = code_block_containing(GUIDE, "SIDECAR_OVERRIDE_GROUPS");
    let (name, value) = setting.trim().split_once('=').unwrap();
    let cli = UsersCli::with(|settings| settings.set(name, value));
    let desk = cli.platform.token("desk@example.com");
    cli.platform
        .add_member(&desk, PARTITION, "desk@example.com", &["users.travel.desk"]);
    std::fs::write(cli.directory.path().join("desk.txt"), desk).unwrap();
    cli.words("put ana@example.com country_code=US --ttl 71h59m")
        .ok();
    cli.words("put bo@example.com country_code=US").ok();

    // The guide's dates must stay in the future.
    let page = std::fs::read_to_string(project_file(GUIDE)).unwrap();
    let page = page.replace("2030-", "2130-");
    let steps = Vec::from_iter(page.split("$ policy-sidecar users ").skip(1));
    assert_eq!(steps.len(), 8);
    for step in steps {
        let (arguments, expected) = step.split("```").next().unwrap().split_once('\n').unwrap();
        let shown = cli.run_on_terminal(&format!("{arguments} 2>notes; cat notes"));
        assert_eq!(shown, expected);
    }
}

#[test]
fn a_suspension_outlives_an_import_and_shows_in_get() {
    let cli = UsersCli::new();
    let token = cli.platform.token("ana");
    let read = || cli.sidecar.read_own(&token).json()["user_detail"].clone();
    cli.words("override set ana hold suspended:bool=true level:json=null")
        .notes(&["ana has no record", "no effect"]);
    cli.import("user_id,level:json\nana,3\n").ok();
    assert_eq!(read(), json!({"suspended": true}));
    let record = cli.words("get ana").json();
    assert_eq!(record["user_detail"], json!({"level": 3}));
    assert_eq!(record["effective"], read());
    assert_eq!(record["overrides"][0]["set_by"], ADMIN);
    let shown = cli.run_on_terminal("get ana");
    assert!(
        shown.contains("\nOVERRIDE    hold: ") && shown.contains("\nEFFECTIVE   {\"susp"),
        "{shown}"
    );

    cli.run_with_input(&["override", "set", "ana", "hold", "-"], r#"{"a":1.10}"#)
        .notes(&[r#"This replaces hold: {"suspended":true"#]);
    let listed = cli.words("override list ana").ok();
    assert!(listed.stdout.contains(r#"{"a":1.10}"#), "{listed:?}");
    assert_eq!(listed.json(), cli.words("override list").json());
    cli.words("override remove ana hold").ok();
    assert_eq!(read(), json!({"level": 3}));
    cli.words("override remove ana hold").fails_with(&["404"]);
}

#[test]
fn a_bad_override_is_refused_and_changes_nothing() {
    let cli = UsersCli::new();
    cli.words("override set a trip country_code=NO").ok();
    for (arguments, reason) in [
        ("a x suspended=true", "suspended:bool"),
        ("a x country_code=GB", "trip also sets"),
        ("a Hold b=c", "a-z"),
        ("a b=c d=e", "a name for the override"),
        ("a x b=c --until 2020-01-01", "must end after"),
        (
            "a x b=c --from 2130-01-02 --until 2130-01-01",
            "must end after",
        ),
        ("a x b=c --until 21300101", "a date such as"),
        ("a x b=c --until 2130-02-30", "a date such as"),
        ("a x b=c --from 2130-01-01T09:00:00", "with its zone"),
        ("a x b=c --reason a\nb", "one line"),
    ] {
        let output = cli.words(&format!("override set {arguments}"));
        assert!(
            output.code != 0 && output.stderr.contains(reason),
            "{arguments}: {output:?}"
        );
    }
    assert_eq!(cli.words("override list").json()["count"], 1);
}

#[test]
fn a_time_is_a_length_a_date_or_rfc_3339() {
    let cli = UsersCli::new();
    let hours = |count: u64| Duration::from_secs(count * 3600);
    let before = SystemTime::now();
    let set = cli
        .words("override set a x b=c --from 36h --until 2h")
        .json();
    let [start, end] = ["starts_at", "expires_at"].map(|name| time_of(&set["override"][name]));
    assert!(start >= before + hours(36) && start < before + hours(37));
    assert_eq!(end, start + hours(2));

    let in_days = |days: u64| humantime::format_rfc3339_seconds(before + hours(24 * days));
    let (time, date) = (
        in_days(3).to_string(),
        format!("{:.10}", in_days(3).to_string()),
    );
    let midnight = time_of(&json!(format!("{:.10}T00:00:00Z", in_days(4).to_string())));
    for (command, ttl, expected) in [
        ("put", &*date, midnight),
        ("patch", &time, time_of(&json!(time))),
        ("put", "36h", before + hours(36)),
        ("patch", "7200", before + hours(2)),
    ] {
        cli.run(&[command, "a", "b=c", "--ttl", ttl]).ok();
        let expiry = time_of(&cli.sidecar.list()["a"]["expires_at"]);
        let error = expiry
            .duration_since(expected)
            .unwrap_or_else(|it| it.duration());
        assert!(error < hours(1) / 4, "{ttl}: {error:?}");
    }
    cli.words("put a b=c --ttl 2020-01-01").fails_with(&["422"]);
}

#[test]
fn a_delete_keeps_overrides_unless_it_is_told_to_erase_them() {
    let cli = UsersCli::new();
    for user in ["a", "b"] {
        cli.run(&["put", user, "x=y"]).ok();
        cli.run(&["override", "set", user, "one", "p=q"]).ok();
        cli.run(&["override", "set", user, "two", "r=s"]).ok();
    }
    let deleted = cli.words("delete a").ok();
    assert!(deleted.stderr.contains("still has 2 overrides"));
    assert_eq!(deleted.json()["overrides_remaining"], 2);
    // No override is lifted while the record exists.
    cli.words("delete b --with-overrides --if-match old")
        .fails_with(&["412"]);
    for (user, had_record, count) in [("a", false, 2), ("b", true, 2), ("b", false, 0)] {
        let erased = cli.run(&["delete", user, "--with-overrides"]).json();
        assert_eq!(erased["record_deleted"], had_record);
        assert_eq!(erased["overrides_removed"], count);
    }
    assert_eq!(cli.words("export").ok().stdout, "");
}

#[test]
fn an_export_has_the_overrides_before_the_records() {
    let cli = UsersCli::new();
    cli.words("put a x=y").ok();
    let set = cli.words("override set z hold x=z --reason why").json();
    let export = cli.words("export").ok().stdout;
    let lines = Vec::from_iter(export.lines().map(|it| it.parse::<Value>().unwrap()));
    let expected = json!({"user_id": "z", "override": {
        "name": "hold", "user_detail": {"x": "z"}, "starts_at": null, "expires_at": null,
        "reason": "why", "set_by": ADMIN, "set_at": set["override"]["set_at"],
    }});
    assert_eq!(lines, [expected, lines[1].clone()]);
    assert_eq!(lines[1]["user_id"], "a");
}

#[test]
fn a_server_without_the_route_for_overrides_gets_a_warning() {
    let cli = UsersCli::new();
    // An older sidecar passes the request on, and the one in `dev` gets 200 from its stand-in.
    for (status, via) in [(404, "1.1 gateway"), (200, "1.1 policy-sidecar-6ba9560d")] {
        let older = Mock::start(None, move |request| match request.uri().path() {
            USERS_PATH => json_response(200, &json!({"users": [], "count": 0})),
            _ => http::Response::builder()
                .status(status)
                .header("via", via)
                .body("{}".into())
                .unwrap(),
        });
        for command in ["export", "list"] {
            cli.run(&[command, "--url", &older.url])
                .notes(&["overrides are left out"]);
        }
        cli.run(&["override", "list", "--url", &older.url])
            .fails_with(&["no route for overrides"]);
    }
}

#[test]
fn the_reason_of_each_write_is_audited() {
    let cli = UsersCli::new();
    std::fs::write(cli.directory.path().join("a.csv"), "user_id\na\n").unwrap();
    for command in [
        "put a b=c",
        "patch a b=d",
        "import a.csv",
        "override set a x b=e",
        "override remove a x",
        "delete a",
    ] {
        let reason = format!("på-{}", command.replace(' ', "-"));
        cli.words(&format!("{command} --reason {reason}")).ok();
        eventually(command, || {
            !cli.sidecar.process.logged("reason", &reason).is_empty()
        });
    }
}

#[test]
fn a_write_that_may_not_do_what_was_meant_gets_a_note() {
    let cli = UsersCli::new();
    const STOPPED: &str = "has stopped applying now";
    for (command, note, is_expected) in [
        ("put a x=y costCenter=z", "override", false),
        ("override set a hold x=p", "The name", false),
        ("patch a x=q", r#"hold: {"x":"p"}"#, true),
        ("put a x=y costCenter=z", r#"hold: {"x":"p"}"#, true),
        ("list --csv", "stored records only", true),
        ("override set a hold x=p --until 1d", STOPPED, false),
        ("override set a hold x=q", STOPPED, true),
        ("override set a hold x=q --from 1d", STOPPED, true),
        ("override set a hold x=r --from 2d", STOPPED, false),
        ("patch a x=q", "override", false),
        ("override set a b Suspended:bool=true", "has capitals", true),
        ("override set a b costcenter=p", "only in letter case", true),
        ("override set a b costCenter=p", "The name", false),
    ] {
        let notes = cli.words(command).ok().stderr;
        assert_eq!(notes.contains(note), is_expected, "{command}: {notes}");
    }
}
