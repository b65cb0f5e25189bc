//! The output of `users` on a real pseudo-terminal.

use serde_json::json;

use super::*;

const CONTROL_SEQUENCES: &str = "\u{1b}]0;title\u{7}\u{9b}2J\u{202e}\r";

impl UsersCli {
    /// Returns what the terminal shows. `args` is interpreted by a shell.
    pub(super) fn run_on_terminal(&self, args: &str) -> String {
        on_terminal(&format!("users {args}"), |it| self.with_environment(it))
    }
}

#[test]
fn a_list_is_a_sorted_table_whose_columns_line_up() {
    let cli = UsersCli::new();
    cli.sidecar
        .put_many(&["日本語".into(), "ana".into()], &json!({"n": "1"}));
    let shown = cli.run_on_terminal("list 2>/dev/null");
    let lines: Vec<_> = shown.lines().collect();
    assert!(
        lines[0].starts_with("USER    LEFT")
            && lines[1].starts_with("ana     1")
            && lines[2].starts_with("日本語  1"),
        "{shown}"
    );
    assert!(
        lines[1].ends_with(r#"  {"n":"1"}"#) && lines[3] == "2 users",
        "{shown}"
    );
    assert!(cli.run_on_terminal("get ana").contains("\nETAG        \""));
    assert!(
        cli.run_on_terminal("get ana --json")
            .starts_with(r#"{"user_detail""#)
    );
}

#[test]
fn control_characters_in_records_and_files_are_escaped() {
    let cli = UsersCli::new();
    cli.sidecar.put_many(
        &["a\u{202e}b".into()],
        &json!({CONTROL_SEQUENCES: CONTROL_SEQUENCES}),
    );
    let attribute = format!("note={CONTROL_SEQUENCES}");
    let reason = "--reason=\u{202e}";
    cli.run(&["override", "set", "a\u{202e}b", "x", &attribute, reason])
        .ok();
    let row = format!("\"x{CONTROL_SEQUENCES}x\"");
    for (name, file) in [
        (
            "rows",
            format!("user_id,A {row}:json\n{row},{row}\n{row},1"),
        ),
        ("title", format!("x{CONTROL_SEQUENCES}")),
    ] {
        std::fs::write(cli.directory.path().join(name), file.replace('\r', "")).unwrap();
    }
    for args in [
        "list 2>&-",
        "list --json",
        "override list",
        "export",
        "get a\u{202e}b",
        "import rows 2>&1 | cat",
        "import title",
    ] {
        let shown = cli.run_on_terminal(args);
        assert!(shown.contains("\\u009b2J\\u202e"), "{args}: {shown:?}");
        assert!(
            !shown.contains(|c: char| CONTROL_SEQUENCES.contains(c) && !c.is_ascii_graphic()),
            "{args}: {shown:?}"
        );
    }
}

#[test]
fn progress_shows_on_a_terminal_and_not_in_a_pipe() {
    let cli = UsersCli::new();
    cli.sidecar.put_many(&numbered_users(1200), &json!({}));
    assert!(cli.run_on_terminal("export >backup").contains("Exporting"));
    let shown = cli.run_on_terminal("import backup");
    assert!(
        ["Checking", "Writing", "/1,200", "Wrote 1200 users."]
            .iter()
            .all(|it| shown.contains(it)),
        "{shown}"
    );
    assert_eq!(cli.run(&["export"]).ok().stderr, "");
    assert!(
        !cli.run_on_terminal("export 2>&1 | head -c 1")
            .contains("error")
    );
}
