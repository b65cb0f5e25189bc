//! `--token-command`.

use super::*;

#[test]
fn the_command_runs_once_and_again_only_after_a_401() {
    let cli = UsersCli::new();
    let runs = cli.directory.path().join("runs");
    let import = |prints: &str| {
        let _ = std::fs::remove_file(&runs);
        let command = format!("cat >&2; {prints}; echo >>runs; echo logged in >&2");
        let args = ["import", "-", "--token-command", &command];
        let output = cli.run_with_input(&args, "user_id\nana\n");
        (output, std::fs::read(&runs).unwrap().len())
    };
    let (output, count) = import(r#"printf '{"access_token":"%s"}' $(cat token.txt)"#);
    output.notes(&["logged in"]);
    assert_eq!(count, 1);
    let (output, count) = import("test -e runs && cat token.txt || echo expired");
    assert_eq!((output.json()["written"].as_u64(), count), (Some(1), 2));
    let (output, count) = import("echo refused$$");
    output.fails_with(&["401"]);
    assert_eq!(count, 2);
}

#[test]
fn a_failure_quotes_neither_the_command_nor_its_output() {
    let cli = UsersCli::new();
    for (command, reason) in [
        ("echo hunter2; exit 3", "exit status: 3"),
        ("echo hunter2 and more", "one token"),
        (": hunter2", "no token"),
        ("yes hunter2", "cannot read the output"),
        (&cli.platform.admin_token, "not the token itself"),
    ] {
        let output = cli.run(&["list", "--token-command", command]);
        output.fails_with(&["--token-command", reason]);
        assert!(!output.stderr.contains("hunter2") && !output.stderr.contains("eyJ"));
    }
}

#[test]
fn a_flag_wins_over_the_other_variable() {
    let cli = UsersCli::new();
    let run = |args: &str| {
        let mut command = cli.with_environment(binary());
        command.env("SIDECAR_TOKEN_COMMAND", "exit 1");
        CliOutput::capture(command.args(args.split(' ')), b"")
    };
    run("users list --token-file token.txt").ok();
    run("users --token-file token.txt override list").ok();
    run("users list").fails_with(&["not both"]);
    run("users list --token-file token.txt --token-command true").fails_with(&["not both"]);
}
