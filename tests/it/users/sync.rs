//! `users sync`: whose records it changes, its plan, its limit on changes, and interruptions.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::*;

const HR: &str = "--id Email --map Country=country_code --map Site=site --where Status=Active";

impl UsersCli {
    /// Syncs the source `hr`. `flags` are separated by spaces.
    pub(super) fn sync(&self, file: &str, flags: &str) -> CliOutput {
        let args = "sync - --source hr --ttl 3d"
            .split(' ')
            .chain(flags.split_whitespace());
        self.run_with_input(&Vec::from_iter(args), file)
    }

    /// Starts a gateway that calls `before_write` before each request that writes, and refuses the
    /// request if that returns false.
    pub(super) fn gateway_with(
        &self,
        before_write: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Mock {
        let (url, token) = (
            format!("http://{}", self.sidecar.local),
            self.platform.admin_token.clone(),
        );
        Mock::start(None, move |request| {
            if request.method() != "GET" && request.uri().query().is_none() && !before_write() {
                return json_response(401, &json!({"detail": "the token has expired"}));
            }
            let forwarded = call(
                request.method().as_str(),
                &format!("{url}{}", request.uri()),
            );
            let reply = forwarded
                .bearer(&token)
                .partition(PARTITION)
                .body(request.body())
                .send();
            json_response(reply.status, &reply.json())
        })
    }
}

fn staff(users: &[String]) -> String {
    let rows = users
        .iter()
        .map(|user| format!("{user},Active,no,SE,81000\n"));
    format!(
        "Email,Status,Country,Site,Salary\n{}",
        String::from_iter(rows)
    )
}

/// Returns the counts of new, changed, removed, unchanged and written records.
pub(super) fn counts(output: &CliOutput) -> [u64; 5] {
    let plan: Value = serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    ["new", "changed", "removed", "unchanged", "written"].map(|key| plan[key].as_u64().unwrap())
}

#[test]
fn the_guide_shows_what_its_commands_print() {
    let cli = UsersCli::new();
    let page = std::fs::read_to_string(project_file("docs/sync.md")).unwrap();
    let blocks = page.split("```").skip(1).step_by(2);
    let without_time = |text: &str| {
        let words = text
            .split_inclusive(' ')
            .filter(|word| !word.ends_with("Z "));
        String::from_iter(words)
    };
    for (language, block) in blocks.filter_map(|block| block.split_once('\n')) {
        if language == "csv" {
            std::fs::write(cli.directory.path().join("hr.csv"), block).unwrap();
        } else if let Some(session) = block.strip_prefix("$ policy-sidecar ") {
            let (command, expected) = session.split_once('\n').unwrap();
            let shown = on_terminal(&format!("{command} 2>notes"), |it| cli.with_environment(it));
            assert_eq!(without_time(&shown), without_time(expected));
            assert_eq!(
                std::fs::read(cli.directory.path().join("notes")).unwrap(),
                b""
            );
        }
    }
    assert_eq!(cli.sidecar.list().len(), 2);
}

#[test]
fn only_the_sources_own_records_and_mapped_attributes_change() {
    let (redis, users) = (
        Redis::start(),
        ["adopted", "moved", "broken", "agency", "new", "same"].map(String::from),
    );
    let cli = UsersCli::with(|settings| settings.on(&redis.url()));
    for (user, detail) in [
        (
            "same",
            json!({"country_code": "NO", "site": "SE", "managed_by": "hr", "badge": "7"}),
        ),
        ("leaver", json!({"managed_by": "hr"})),
        ("adopted", json!({"country_code": "NO", "site": "SE"})),
        ("moved", json!({"country_code": "US", "site": "SE"})),
        ("by-hand", json!({"country_code": "US"})),
        ("agency", json!({"managed_by": "agency"})),
    ] {
        cli.sidecar.put_many(&[user.into()], &detail);
    }
    redis.cli(&["set", &stored_key("broken"), "{", "ex", "600"]);
    let (before, file) = (cli.records(), staff(&users).replace("same", "SAME"));
    assert_eq!(
        counts(&cli.sync(&file, &format!("{HR} --dry-run")).ok()),
        [1, 1, 1, 2, 0]
    );
    assert_eq!(cli.records(), before);

    let output = cli.sync(&file, HR);
    assert_eq!(counts(&output), [1, 1, 1, 2, 4]);
    let plan = output.json();
    let synced = json!({"country_code": "NO", "site": "SE", "managed_by": "hr"});
    assert_eq!(
        plan["changes"],
        json!([
            {"action": "new", "user_id": "new", "old": null, "new": synced},
            {"action": "changed", "user_id": "moved", "old": {"country_code": "US", "managed_by": null}, "new": {"country_code": "NO", "managed_by": "hr"}},
            {"action": "adopted", "user_id": "adopted", "old": {"managed_by": null}, "new": {"managed_by": "hr"}},
            {"action": "removed", "user_id": "leaver", "old": {"managed_by": "hr"}, "new": null},
        ])
    );
    assert_eq!(
        [0, 1].map(|index| &plan["left_alone"][index]["user_id"]),
        ["agency", "broken"]
    );
    let after = cli.records();
    for user in ["same", "by-hand", "agency", "broken"] {
        assert_eq!(after[user], before[user]);
    }
    assert!(
        ["new", "moved", "adopted"]
            .iter()
            .all(|user| after[user] == synced)
    );
    cli.sidecar.get("leaver").expect(404);
    let ttl = |user| cli.sidecar.get(user).json()["ttl"].as_u64().unwrap();
    assert!(ttl("same") > 2 * 86_400 && ttl("by-hand") <= 900);
}

#[test]
fn a_suspension_survives_a_sync_and_a_return_to_the_file() {
    let cli = UsersCli::new();
    let users = ["ana@example.com", "bo@example.com"].map(String::from);
    cli.sync(&staff(&users), HR).ok();
    let suspension = cli.sidecar.call(
        "PUT",
        "/api/policy/v1/user/ana@example.com/overrides/suspension",
    );
    let suspension = suspension
        .bearer(&cli.platform.admin_token)
        .partition(PARTITION);
    suspension
        .body(r#"{"user_detail":{"suspended":true}}"#)
        .send()
        .expect(201);
    for night in [&users[..], &users[1..], &users[..]] {
        cli.sync(&staff(night), HR).ok();
    }
    let own = cli.sidecar.read_own(&cli.platform.token("ana@example.com"));
    assert_eq!(own.json()["user_detail"]["suspended"], true);
}

#[test]
fn a_patch_between_the_plan_and_the_write_is_not_lost() {
    let cli = UsersCli::new();
    let file = staff(&["ana".into()]);
    cli.sync(&file, HR).ok();
    let url = format!("http://{}/api/policy/v1/user/ana", cli.sidecar.local);
    let token = cli.platform.admin_token.clone();
    let gateway = cli.gateway_with(move || {
        let patch = call("PATCH", &url).bearer(&token).partition(PARTITION);
        patch
            .body(r#"{"user_detail":{"suspended":true}}"#)
            .send()
            .expect(200);
        true
    });
    cli.sync(
        &file.replace("SE", ""),
        &format!("{HR} --url {}", gateway.url),
    )
    .ok();
    assert_eq!(
        cli.records()["ana"],
        json!({"country_code": "NO", "managed_by": "hr", "suspended": true})
    );
}

#[test]
fn a_cut_or_shuffled_file_is_stopped_and_yesterdays_file_undoes_it() {
    let cli = UsersCli::new();
    let users = numbered_users(300);
    let good = staff(&users);
    cli.sync(&good, HR).ok();
    let before = cli.records();
    let advice = code_block_containing("docs/sync.md", "the limit is");
    for (bad, message, changes) in [
        (staff(&users[..100]), advice.trim(), 200),
        (
            good.replace("Country,Site", "Site,Country"),
            "--max-changes 300 ",
            300,
        ),
    ] {
        for flags in [
            "",
            "--dry-run",
            "--max-changes 66%",
            &format!("--max-changes {}", changes - 1),
        ] {
            let output = cli.sync(&bad, &format!("{HR} {flags}"));
            output.fails_with(&[if flags.contains("max") {
                "Nothing was written"
            } else {
                message
            }]);
            assert_eq!(counts(&output)[4], 0);
        }
        assert_eq!(cli.records(), before);
        let allowed = format!("{HR} --max-changes {changes}");
        let plan = cli.sync(&bad, &allowed).json();
        assert_eq!(plan["changes"].as_array().unwrap().len(), changes);
        assert_ne!(cli.records(), before);
        cli.sync(&good, &allowed).ok();
        assert_eq!(cli.records(), before);
    }
    cli.sync(&staff(&users[..269]), HR)
        .fails_with(&["--max-changes 31 (or 11%)"]);
    cli.sync(&staff(&users[..270]), HR).ok();
    cli.sync(&staff(&users[..12]), &format!("{HR} --max-changes 96%"))
        .ok();
    cli.sync(&staff(&users[..1]), HR)
        .fails_with(&["--max-changes 11"]);
    cli.sync(&staff(&users[..2]), HR).ok();
}

#[test]
fn an_interrupted_sync_at_the_limit_passes_it_again() {
    let cli = UsersCli::new();
    let users = numbered_users(1200);
    cli.sync(&staff(&users), HR).ok();
    let moved = staff(&users[1140..]).replace("SE", "DK");
    let file = staff(&users[60..1140]) + moved.split_once('\n').unwrap().1;
    // The removals and the first batch of patches pass.
    let writes = AtomicUsize::new(0);
    let gateway = cli.gateway_with(move || writes.fetch_add(1, SeqCst) < 2);
    let output = cli.sync(&file, &format!("{HR} --url {}", gateway.url));
    output.fails_with(&["has expired", "after 1000 of 1140", "safe to run it again"]);
    assert_eq!(counts(&output), [0, 60, 60, 1080, 1000]);
    assert_eq!(counts(&cli.sync(&file, HR).ok()), [0, 60, 0, 1080, 1140]);
    assert_eq!(counts(&cli.sync(&file, HR).ok()), [0, 0, 0, 1140, 1140]);
}

#[test]
fn unmapped_columns_and_filtered_rows_are_neither_checked_nor_shown() {
    let cli = UsersCli::new();
    let file = "Staff report\n,email,Status,Country,Site,end_date,ttl,User ID,Pay,Pay,user_detail\n\
        0,ana,active,NO,,2001-01-01,x,user_id,81000,NULL,System.Object[]\n\
        1,ana,Left,UK,,,,,81000,,\n\
        2,,Left,,,,,,81000,,\n\
        3,bo,Leave,US,,,,,81000,,\n";
    let output = cli
        .sync(
            file,
            &format!("{HR} --where Status=Leave --map Status=status"),
        )
        .ok();
    assert!(!format!("{output:?}").contains("81000"), "{output:?}");
    let record =
        |country, status| json!({"country_code": country, "status": status, "managed_by": "hr"});
    assert_eq!(
        cli.records(),
        json!({"ana": record("NO", "active"), "bo": record("US", "Leave")})
    );
}

#[test]
fn a_bad_file_is_a_clear_error_and_changes_nothing() {
    let cli = UsersCli::new();
    let good = staff(&numbered_users(1001));
    cli.sync(&staff(&["leaver".into()]), HR).ok();
    let before = cli.records();
    let line = r#"{"Email":"a","Status":"Active","Country":"NO","Site":"x"}"#;
    for (file, message) in [
        (
            good.replace("Email", "Mail"),
            "no header with a Email column",
        ),
        (
            good.replace("Site", "Place"),
            "no column Site, which --map names",
        ),
        (
            good.replace("Status", "State"),
            "no column Status, which --where names",
        ),
        (good.replace("Salary", "Site"), "more than one column Site"),
        (
            good.replace("Active", "A"),
            "no rows to sync (--where left out 1001",
        ),
        (staff(&[]), "no rows"),
        (String::new(), "no rows"),
        (good.replace("SE", "false"), "the column site needs a type"),
        (
            format!("{good}USER0000,Active,NO,x,81000\n"),
            "line 1003: USER0000 is also on line 2",
        ),
        (
            format!("{good}a,Active,UK,x,81000\n"),
            "line 1003: user_detail.country_code: UK",
        ),
        (
            format!("{good}a,b,Active,NO,x,81000\n"),
            "line 1003: the row has more cells",
        ),
        (format!("{good}a,Act"), "line 1003: the last row is short"),
        (
            format!("{good}a,Left,NO,x,\"1\nb@x,Active,NO,x,81000\"\n"),
            "contains the row of b@x",
        ),
        (line.replace("Site", "Place"), "no line has the key Site"),
        (
            line.replace("Email", "Mail"),
            "line 1: the line has no user id under Email",
        ),
        (format!("{line}\n{line}"), "line 2: a is also on line 1"),
        (
            format!("{line}\n{}", json!({"user_id": "leaver", "error": "x"})),
            "line 2: this user was unreadable",
        ),
    ] {
        let output = cli.sync(&file, HR);
        output.fails_with(&[message]);
        assert!(!format!("{output:?}").contains("81000"), "{output:?}");
    }
    cli.sync("user_id,managed_by\na,Kim\n", "")
        .fails_with(&["line 2: managed_by is not the --source"]);
    assert_eq!(cli.run(&["sync", "-", "--source", "hr"]).code, 2);
    assert_eq!(cli.records(), before);
}

#[test]
fn json_lines_replace_mapped_objects_and_their_override_lines_are_no_rows() {
    let cli = UsersCli::new();
    let flags = "--id Id --map Org=org --map Badge=badge:text --map Ok=ok:bool --where Active=true";
    let row = |org: &str| {
        format!(r#"{{"Id":7,"Active":" True ","Org":{org},"Badge":12,"Ok":"Y","Pay":1}}"#)
    };
    cli.sync(&row(r#"{"a":{"b":1,"c":2},"d":[1,"é"],"e":3}"#), flags)
        .ok();
    cli.sync(&row(r#"{"a":{"b":1},"d":[1,"é"]}"#), flags).ok();
    let expected = json!({"7": {"org": {"a": {"b": 1}, "d": [1, "é"]}, "badge": "12", "ok": true, "managed_by": "hr"}});
    assert_eq!(cli.records(), expected);
    let respelt = row(r#"{"d": [1, "\u00e9"], "a": {"b": 1, "c": null}}"#);
    assert_eq!(counts(&cli.sync(&respelt, flags).ok()), [0, 0, 0, 1, 1]);

    let export = [
        json!({"user_id": "x", "override": {"name": "trip", "user_detail": {"ok": false}}}),
        json!({"user_id": "7", "user_detail": {"badge": "13", "org": null, "ok": null}}),
        json!({"user_id": "8", "user_detail": {"badge": null, "org": null, "ok": true}}),
    ];
    cli.sync(&export.map(|line| line.to_string()).join("\n"), "")
        .notes(&["overrides are skipped"]);
    assert_eq!(
        cli.records(),
        json!({"7": {"badge": "13", "managed_by": "hr"}, "8": {"ok": true, "managed_by": "hr"}})
    );
}

#[test]
fn with_no_map_every_column_is_stored_and_a_row_can_end_sooner() {
    let cli = UsersCli::new();
    cli.sync("user_id\ngone\n", "").ok();
    let file = "Work Email,Site,Level:json,Expires At\na,NULL,1,1h\nb,x,2,2099-01-01\ngone,x,3,2001-01-01\n";
    cli.sync(file, "--id work_email --null NULL")
        .notes(&["2 users an earlier expiry"]);
    assert_eq!(
        cli.records(),
        json!({"a": {"level": 1, "managed_by": "hr"}, "b": {"site": "x", "level": 2, "managed_by": "hr"}})
    );
    let hours = |user| {
        cli.sidecar.get(user).json()["ttl"]
            .as_u64()
            .unwrap()
            .div_ceil(3600)
    };
    assert_eq!(["a", "b"].map(hours), [1, 72]);
}

#[test]
fn a_long_plan_is_cut_on_a_terminal_and_an_unprinted_plan_is_not_applied() {
    let cli = UsersCli::new();
    cli.sidecar
        .put_many(&numbered_users(1), &json!({"badge\u{9b}": "7"}));
    std::fs::write(
        cli.directory.path().join("hr.csv"),
        staff(&numbered_users(100)),
    )
    .unwrap();
    let args = format!("users sync hr.csv --source hr --ttl 3d {HR}");
    let shown = on_terminal(&format!("{args} --dry-run"), |it| cli.with_environment(it));
    assert!(
        shown.contains("and 79 more") && shown.contains("that stay: badge\\u009b"),
        "{shown}"
    );

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = cli
        .with_environment(binary())
        .args(args.split(' '))
        .stdout(writer)
        .output();
    assert_eq!(output.unwrap().status.code(), Some(1));
    assert_eq!(cli.sidecar.list().len(), 1);
}
