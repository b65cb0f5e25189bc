//! Follows the steps of docs/policies.md, and compares what they print with what the page shows.

use super::{policy_service::PolicyService, *};

const PAGE: &str = "docs/policies.md";

/// Runs the command in the page's block that contains `words`, and checks the output below it.
#[track_caller]
fn follow(author: &Author, words: &str) {
    // The page's dates must stay in the future.
    let block = code_block_containing(PAGE, words).replace("2030-", "2130-");
    let (command, expected) = block.trim_start().split_once('\n').unwrap();
    let arguments = command.strip_prefix("$ policy-sidecar ").unwrap();
    let quiet = format!("{arguments} 2>/dev/null");
    assert_eq!(
        on_terminal(&quiet, |it| author.with_environment(it)),
        expected
    );
}

#[test]
fn each_step_prints_what_the_manual_shows() {
    let (service, author) = PolicyService::start(OpaVersion::V1, "opendes");
    author.put(json!({
        "ana@example.com": {"country_code": "US", "clearance": "secret", "barred_tags": ["opendes-itar"]},
        "bo@example.com": {"country_code": "US", "clearance": "none", "barred_tags": []},
        "cy@example.com": {"country_code": "NO", "clearance": "secret", "barred_tags": []},
    }));
    follow(&author, "policy init policies");
    author.init("old-policies");
    author.write(
        "policies/locationrestriction.rego",
        code_block_containing(PAGE, "top-secret"),
    );
    let tests = code_block_containing(PAGE, "test_a_cleared_user");
    author.write("policies/locationrestriction_test.rego", tests);
    follow(&author, "$ policy-sidecar policy test");
    follow(&author, "policy preview policies --against");
    author.run("push policies").ok();
    assert_eq!(service.take_uploads().len(), 4);
    follow(&author, "policy explain");
    author
        .users("override set bo@example.com audit clearance=secret --from 2130-03-04 --until 14d");
    follow(&author, "policies --at");
}
