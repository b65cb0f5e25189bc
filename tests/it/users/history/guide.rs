//! Runs the commands of docs/history.md on a terminal, and compares what they print.

use std::fs;

use super::*;

#[test]
fn the_commands_in_the_guide_print_what_it_shows() {
    let trip = json!({"actor": "travel@example.com", "override": "trip", "reason": "Houston visit",
        "starts_at": march("02T12"), "expires_at": march("07T00")});
    let moved = json!({"actor": "kim@example.com", "reason": "Ticket 4711"});
    let lines = [
        change("01T02", "write", "", "NO"),
        change("02T02", "patch", "NO", "NO"),
        with(change("02T09", "override_write", "", "US"), trip),
        change("03T02", "patch", "NO", "NO"),
        with(change("03T14", "patch", "NO", "SE"), moved),
    ];
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("audit.log"), text_of(&lines)).unwrap();
    let page = fs::read_to_string(project_file("docs/history.md")).unwrap();
    let examples: Vec<_> = page
        .split("```console\n$ policy-sidecar ")
        .skip(1)
        .collect();
    assert_eq!(examples.len(), 3);
    for example in examples {
        let (arguments, output) = example
            .split("```")
            .next()
            .unwrap()
            .split_once('\n')
            .unwrap();
        let shown = on_terminal(arguments, |mut command| {
            command.current_dir(&directory);
            command
        });
        assert!(shown == output, "{shown}");
    }
}
