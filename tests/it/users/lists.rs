//! The filters of `users list`, and its CSV.

use serde_json::json;

use super::*;

fn start() -> UsersCli {
    let cli = UsersCli::new();
    for command in [
        "put ana country_code=US level:json=3 --ttl 1h",
        "put bo country_code=US level:json=3.0 suspended:bool=true --ttl 3d",
        "put cy country_code=NO level:text=3 --ttl 3d",
        "override set ana hold suspended:bool=true country_code=NO",
        "override set bo later suspended:bool=false --from 1d",
        "override set nobody hold suspended:bool=true",
    ] {
        cli.words(command).ok();
    }
    cli
}

#[test]
fn filters_apply_to_what_opa_would_read() {
    let cli = start();
    for (filters, expected) in [
        ("--where suspended=true", "ana bo"),
        ("--where suspended=TRUE --where country_code=no", "ana"),
        ("--where country_code=US", "bo"),
        ("--where level=3", "ana bo cy"),
        ("--where level:json=3", "ana bo"),
        ("--where level:text=3", "cy"),
        ("--where suspended=null", "cy"),
        ("--where suspended=false", ""),
        ("--expires-within 36h", "ana"),
        (
            "--expires-within 2130-01-01 --where country_code=NO",
            "ana cy",
        ),
    ] {
        let list = cli.words(&format!("list {filters}")).json();
        let users = list["users"].as_array().unwrap();
        let mut ids = Vec::from_iter(users.iter().map(|it| it["user_id"].as_str().unwrap()));
        ids.sort_unstable();
        assert_eq!(ids.join(" "), expected, "{filters}");
        assert_eq!(list["count"], ids.len());
    }
    for filter in ["level", "=3", "level!=3", "level>=3", "level==3"] {
        assert_eq!(cli.run(&["list", "--where", filter]).code, 2, "{filter}");
    }
}

#[test]
fn a_list_shows_overrides_but_never_copies_them_into_a_record() {
    let cli = start();
    let records = cli.records();
    let ana = &cli.words("list --expires-within 2h").json()["users"][0];
    assert_eq!(ana["user_detail"], records["ana"]);
    let effective = json!({"country_code": "NO", "level": 3, "suspended": true});
    assert_eq!(ana["effective"], effective);
    let csv = cli.words("list --csv --expires-within 2h").ok().stdout;
    let start =
        "user_id:json,country_code:json,level:json,expires_at\n\"\"\"ana\"\"\",\"\"\"US\"\"\",3,2";
    assert!(csv.starts_with(start), "{csv}");
    for command in ["list --csv", "list"] {
        let list = cli.words(command).ok().stdout;
        cli.clear();
        cli.import(list).ok();
        assert_eq!(cli.records(), records);
    }
}

#[test]
fn no_cell_of_the_csv_is_a_formula() {
    let cli = UsersCli::new();
    let detail = json!({"a": "=1+1", "b": -5, "c": "x;=1+1", "d": "007", "e": "ø\t"});
    cli.sidecar.put_many(&["@1e5".into()], &detail);
    let csv = cli.words("list --csv").ok().stdout;
    let row = r#""""@1e5""","""=1+1"""," -5","""x\u003b=1+1""","""007""","""ø\t""",2"#;
    assert!(csv.starts_with('\u{feff}') && csv.contains(row), "{csv}");
}

#[test]
fn a_name_that_cannot_be_a_heading_is_an_error_before_any_output() {
    let cli = UsersCli::new();
    let long = "n".repeat(300);
    for name in [
        "=cmd",
        "-x",
        "a;=b",
        "a b",
        "",
        "ttl",
        "userId",
        "a\u{200b}",
        &long,
    ] {
        cli.sidecar.put_many(&["a".into()], &json!({name: 1}));
        let output = cli.words("list --csv");
        output.fails_with(&["users export"]);
        assert_eq!(output.stdout, "");
    }
}

#[test]
fn a_user_with_unreadable_overrides_is_listed_as_unreadable() {
    let cli = UsersCli::new();
    let server = Mock::start(None, |request| {
        let user = |id| json!({"user_id": id, "user_detail": {"x": "y"}, "ttl": 60});
        let body = match request.uri().path() {
            USERS_PATH => json!({"users": [user("ana"), user("bo")], "count": 2}),
            _ => json!({"overrides": [{"user_id": "ana", "error": "it is damaged"}], "count": 1}),
        };
        json_response(200, &body)
    });
    let run = |command: &str| cli.words(&format!("{command} --url {}", server.url));
    let users = &run("list").json()["users"];
    assert!(users[0]["error"].is_string() && users[0]["user_detail"].is_null());
    assert_eq!(users[1]["user_detail"]["x"], "y");
    run("list --where x=y").notes(&["ana is left out, as the overrides"]);
    run("export").fails_with(&["it is damaged"]);
}
