//! The `users` subcommands for one record and for the list, and how they report failures.

use std::path::Path;

use serde_json::json;

use super::*;

#[test]
fn the_examples_in_the_docs_work() {
    let cli = UsersCli::new();
    let lines = code_block_containing("docs/users.md", "users put");
    let (_variables, lines) = lines.split_once('\n').unwrap();
    let mut shell = cli.with_environment(Command::new("/bin/sh"));
    shell.env("PATH", Path::new(binary().get_program()).parent().unwrap());
    CliOutput::capture(shell.args(["-ec", lines]), b"").ok();
    assert_eq!(
        cli.records(),
        json!({"ana@example.com": {"country_code": "NO"}})
    );
    assert_eq!(
        cli.sidecar.get("ana@example.com").json()["effective"]["suspended"],
        true
    );
    assert!(
        (500..=600).contains(
            &cli.sidecar.get("ana@example.com").json()["ttl"]
                .as_u64()
                .unwrap()
        )
    );

    cli.import(code_block_containing("docs/users.md", "badge"))
        .ok();
    let expected = json!({
        "ana@example.com": {"country_code": "NO", "clearance": 3, "badge": "007"},
        "bo@example.com": {"country_code": "NA", "badge": "A-12"},
    });
    assert_eq!(cli.records(), expected);
    cli.sidecar
        .batch(code_block_containing("docs/managing.md", "leaver"))
        .expect(200);
    cli.sidecar
        .patch(
            "ana@example.com",
            code_block_containing("docs/managing.md", "suspended"),
        )
        .expect(200);
}

#[test]
fn an_id_and_its_attributes_stay_text() {
    let cli = UsersCli::new();
    for user in ["guest#ext#@x", "a/b?c=%41", "..", "å \"q\""] {
        cli.run(&[
            "put",
            user,
            "note=a=\"b\"",
            "zip=007",
            "n:text=3",
            "urn:x=y",
        ])
        .ok();
        let detail = json!({"note": "a=\"b\"", "zip": "007", "n": "3", "urn:x": "y"});
        assert_eq!(cli.records(), json!({user: detail}));
        assert_eq!(cli.run(&["get", user]).json()["user_detail"], detail);
        cli.run(&["delete", user]).ok();
    }
    cli.run_with_input(&["put", "a", "-"], "{\n\"n\": 1.10}")
        .ok();
    assert!(
        cli.run(&["patch", "a", r#"{"m": []}"#])
            .ok()
            .stdout
            .contains(r#"{"n":1.10,"m":[]}"#)
    );
    for (argument, advice) in [
        ("clearance=3", "clearance:json"),
        ("suspended=False", "suspended:json"),
        ("gone=null", "gone:json"),
        ("ttl=soon", "--ttl"),
        ("Expires_At=noon", "--ttl"),
        (r#"{"ttl": 60}"#, "--ttl"),
        ("n:=3", "n: has an unknown type; end the name with :json or"),
        ("NO", "NAME=TEXT"),
        (r#"n:json=1,"admin":true"#, "not JSON"),
        (r#"{"user_detail": {}}"#, "themselves"),
        (r#"{"a": 1}, "ttl": {"b": 2}"#, "not valid JSON"),
    ] {
        cli.run(&["put", "a", argument]).fails_with(&[advice]);
    }
    assert_eq!(cli.records(), json!({"a": {"n": 1.1, "m": []}}));
}

#[test]
fn an_argument_that_only_resembles_a_number_or_a_boolean_is_text_with_a_note() {
    let cli = UsersCli::new();
    let output = cli
        .run(&["put", "x", "facies=sand", "ports=80,443", "room=1 200"])
        .ok();
    for name in ["facies", "ports", "room"] {
        assert!(output.stderr.contains(&format!("{name} is sent as text")));
    }
    cli.run(&["put", "x", "tags=System.Object[]"])
        .fails_with(&["PowerShell"]);
    let attributes = json!({"facies": "sand", "ports": "80,443", "room": "1 200"});
    assert_eq!(cli.records(), json!({"x": attributes}));
}

#[test]
fn an_etag_from_get_makes_a_write_conditional_with_or_without_its_quotes() {
    let cli = UsersCli::new();
    cli.run(&["put", "a", "x=y", "--if-absent"]).ok();
    cli.run(&["put", "a", "x=z", "--if-absent"])
        .fails_with(&["412", "has a record"]);
    let first = cli.run(&["get", "a"]).json()["etag"]
        .as_str()
        .unwrap()
        .to_owned();
    let patched = cli.run(&["patch", "a", "x=z", "--if-match", &first]).json();
    cli.run(&["delete", "a", "--if-match", &first])
        .fails_with(&["412", "has changed"]);
    cli.run(&[
        "delete",
        "a",
        "--if-match",
        patched["etag"].as_str().unwrap().trim_matches('"'),
    ])
    .ok();
    assert_eq!(cli.run(&["list"]).json(), json!({"users": [], "count": 0}));
}

#[test]
fn each_failure_is_exit_1_with_its_reason() {
    let cli = UsersCli::new();
    cli.run(&["get", "nobody"])
        .fails_with(&["404", "no record"]);
    cli.run(&["get", ""]).fails_with(&["empty"]);
    cli.run(&["put", "country_code=NO", "a=b"])
        .fails_with(&["a user id before"]);
    cli.run(&["put", "a", "country_code=UK"])
        .fails_with(&["user_detail.country_code", "GB"]);
    cli.run(&["list", "--partition", "other"])
        .fails_with(&["403"]);
    cli.run(&["list", "--partition", ""])
        .fails_with(&["SIDECAR_PARTITION", "not set"]);
    cli.run_with_input(&["--token-file", "-", "list"], "forged")
        .fails_with(&["401"]);
    cli.run(&["import", "-", "--token-file", "-"])
        .fails_with(&["both"]);
    cli.run(&["import", "missing.csv"])
        .fails_with(&["missing.csv"]);
    let token = &cli.platform.admin_token;
    let echo = Mock::start(None, |it| {
        json_response(400, &json!(it.headers()["authorization"].to_str().ok()))
    });
    for args in [
        &["list", "--token-file", token][..],
        &["import", token],
        &["import", "token.txt"],
        &["list", "--url", &echo.url],
    ] {
        let output = cli.run(args);
        assert!(
            output.code == 1 && !output.stderr.contains(&token[..40]),
            "{output:?}"
        );
    }

    for (status, body, reason) in [
        (200, json!({"status": "ok"}), "check --url"),
        (404, json!({"detail": "Not Found"}), "0.2 or later"),
        (302, json!(""), "a redirect"),
        (
            401,
            json!("log in\u{9b}2J"),
            "not from a sidecar: \"log in\\u009b2J",
        ),
    ] {
        let other = Mock::start(None, move |_| json_response(status, &body));
        for args in [
            &["list"][..],
            &["get", "a"],
            &["put", "a", "b=c"],
            &["import", "-"],
        ] {
            cli.run_with_input(&[args, &["--url", &other.url]].concat(), "user_id\na")
                .fails_with(&[reason]);
        }
        other.stop();
        cli.run(&["list", "--url", &other.url])
            .fails_with(&["no response from", "refused"]);
    }
}

#[test]
fn a_private_ca_is_trusted_only_when_it_is_named() {
    let authority = CertificateAuthority::new();
    let certificate = authority.issue();
    let cli = UsersCli::new();
    let gateway = Relay::start(cli.sidecar.local.port(), Some(&certificate));
    let url = gateway.url("https") + "/api/policy/v1/";
    cli.run(&["list", "--url", &url])
        .fails_with(&["no trusted CA", "--ca-file"]);
    cli.run(&[
        "list",
        "--url",
        &url,
        "--ca-file",
        authority.file.to_str().unwrap(),
    ])
    .ok();
}

#[test]
fn a_truncated_list_is_exit_1_and_does_not_parse() {
    let cli = UsersCli::new();
    let start = r#"{"users":[{"user_id":"a","user_detail":{},"ttl":1}"#;
    for (body, reason) in [
        (start.to_owned(), "truncated after 1"),
        (format!(r#"{start}],"count":2}}"#), "not a sidecar's"),
    ] {
        let server = Mock::start(None, move |request| match request.uri().path() {
            USERS_PATH => http::Response::new(body.clone().into()),
            _ => json_response(200, &json!({"overrides": [], "count": 0})),
        });
        cli.run(&["export", "--url", &server.url])
            .fails_with(&[reason]);
        let list = cli.run(&["list", "--url", &server.url]);
        list.fails_with(&[reason]);
        assert!(serde_json::from_str::<Value>(&list.stdout).is_err());
    }
}
