//! `users import` and `export` with very large files, many errors, small gateways and slow readers.

use std::fs::File;

use serde_json::json;

use super::*;

impl UsersCli {
    /// Returns the output of an import that fails. One that takes quadratic time never ends.
    fn refused_import(&self, file: String) -> String {
        std::fs::write(self.directory.path().join("file"), file).unwrap();
        let mut command = self.with_environment(binary());
        let mut process = Process::spawn(command.args(["users", "import", "file"]));
        assert_eq!(process.wait_for_exit().code(), Some(1));
        process.output()
    }

    /// Starts a gateway that answers a body over `limit` with a web page.
    fn gateway(&self, limit: usize, status: u16) -> Mock {
        let url = format!("http://{}", self.sidecar.local);
        let token = self.platform.admin_token.clone();
        Mock::start(None, move |request| {
            if request.body().len() > limit {
                let page = "<html><head><title>Too Large</title></head></html>";
                return http::Response::builder()
                    .status(status)
                    .body(page.into())
                    .unwrap();
            }
            let forwarded = call(
                request.method().as_str(),
                &format!("{url}{}", request.uri()),
            );
            let forwarded = forwarded.bearer(&token).partition(PARTITION);
            let reply = forwarded.body(request.body()).send();
            json_response(reply.status, &reply.json())
        })
    }
}

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|n| line(n) + "\n").collect()
}

#[test]
fn a_file_whose_every_line_is_cut_is_refused_in_a_few_lines() {
    let cli = UsersCli::new();
    for end in ["", "[", r#"{"a":["#, r#"{"a":"b"#] {
        let file = lines(100_000, |n| {
            format!(r#"{{"user_id":"u{n}","user_detail":{end}"#)
        });
        let output = cli.refused_import(file);
        assert!(
            output.contains("line 1: not valid JSON")
                && output.contains("and 99995 more like that, on lines 6-100000"),
            "{output:.2000}"
        );
    }
}

#[test]
fn repeated_errors_are_grouped_and_hide_no_other_error() {
    let cli = UsersCli::new();
    let rows = |row: fn(usize) -> String| lines(3000, row) + "last,,y\n";
    for (header, rows) in [
        (
            "user_id,country_code",
            rows(|n| format!("u{n},Country {n}")),
        ),
        ("user_id,team:json", rows(|n| format!("u{n},team {n:x}"))),
        ("user_id,team", rows(|n| format!("u{:x},a", n / 2))),
    ] {
        let output = cli.refused_import(format!("{header}\n{rows}"));
        assert!(
            output.lines().count() < 10
                && output.contains("more like that, on lines")
                && output.contains("line 3002: column 3 has no heading"),
            "{output:.2000}"
        );
    }
    let headings = lines(5000, |n| format!(",Level {n:x}")).replace('\n', "");
    let output = cli.refused_import(format!("user_id{headings}\na{}\n", ",3".repeat(5000)));
    assert!(
        output.len() < 100_000 && output.contains("of other kinds"),
        "{output:.2000}"
    );
}

#[test]
fn the_limits_are_named_and_a_wide_header_does_not_slow_the_rows() {
    let cli = UsersCli::new();
    let rows = lines(200_000, |_| "#".into());
    let output = cli.refused_import(format!("user_id{}\n{rows}", ",".repeat(19_999)));
    assert!(
        output.contains("and 199995 more like that"),
        "{output:.2000}"
    );

    cli.import(format!("user_id\na{}\n", ",".repeat(20_001)))
        .fails_with(&["line 2: a row has at most 20000 cells"]);
    cli.import(format!("user_id,{}\na,b\n", "x".repeat(257)))
        .fails_with(&["line 1", "over 256 bytes"]);
    let sparse = File::create(cli.directory.path().join("large")).unwrap();
    sparse.set_len((512 << 20) + 1).unwrap();
    cli.run(&["import", "large"])
        .fails_with(&["larger than 512 MiB"]);
}

#[test]
fn batches_shrink_to_fit_a_gateway_and_its_page_is_never_shown() {
    let cli = UsersCli::new();
    let file = lines(1500, |n| format!("u{n},{}", "x".repeat(200)));
    for status in [413, 403] {
        let gateway = cli.gateway(128_000, status);
        let import = |rows: &str| {
            cli.run_with_input(
                &["import", "-", "--url", &gateway.url],
                format!("user_id,note\n{rows}"),
            )
        };
        assert_eq!(import(&file).json()["written"], 1500);
        assert!(gateway.requests().len() < 20);
        assert_eq!(cli.sidecar.list().len(), 1500);
        cli.sidecar.delete("u0").expect(200);

        let output = import(&format!("{file}large,{}\n", "x".repeat(130_000)));
        output.fails_with(&["gateway", "line 1502", "Nothing was written"]);
        assert!(!output.stderr.contains('<'), "{output:?}");
        cli.sidecar.get("u0").expect(404);
    }
    let output = cli.run(&["put", "a", "b=c", "--url", &cli.gateway(0, 500).url]);
    output.fails_with(&["500", "a web page"]);
    assert!(!output.stderr.contains('<'), "{output:?}");
}

#[test]
fn a_gateway_that_refuses_every_request_is_not_blamed_on_a_row() {
    let cli = UsersCli::new();
    let gateway = cli.gateway(0, 403);
    let file = format!("user_id\n{}", lines(1000, |n| format!("u{n}")));
    let output = cli.run_with_input(&["import", "-", "--url", &gateway.url], file);
    output.fails_with(&["403", "Nothing was written"]);
    assert!(!output.stderr.contains("on line"), "{output:?}");
    assert_eq!(gateway.requests().len(), 2);
}

#[test]
fn an_export_is_fetched_in_full_while_its_reader_waits() {
    let cli = UsersCli::new();
    // This is more than the sockets' buffers hold.
    for users in numbered_users(70).chunks(10) {
        cli.sidecar
            .put_many(users, &json!({"note": "x".repeat(200_000)}));
    }
    let temporary = TempDir::new().unwrap();
    let mut command = cli.with_environment(binary());
    command
        .args(["users", "export"])
        .env("TMPDIR", temporary.path());
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    eventually("the sidecar has sent the whole list", || {
        let lists = cli.sidecar.process.logged("action", "list");
        lists.iter().any(|line| line["outcome"] == "ok")
    });
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    assert_eq!(
        String::from_utf8(output.stdout).unwrap().lines().count(),
        70
    );

    // A container may have no directory to write to.
    command.env("TMPDIR", temporary.path().join("missing"));
    assert_eq!(
        CliOutput::capture(&mut command, b"")
            .ok()
            .stdout
            .lines()
            .count(),
        70
    );
}
