//! Importing an export restores the same records, and extends no record's expiry.

use proptest::{
    prelude::*,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use serde_json::json;

use super::*;

/// Generates attributes as JSON text, since `Value` would round the numbers.
fn attributes() -> impl Strategy<Value = String> {
    let object = |value| {
        let members = prop::collection::btree_map("[a-c\"\\\\é,:{ ]{0,3}", value, 0..4);
        members.prop_map(|it| {
            let members: Vec<_> = it
                .iter()
                .map(|(name, value)| format!("{}:{value}", json!(name)))
                .collect();
            format!("{{{}}}", members.join(","))
        })
    };
    let leaf = prop_oneof![
        r"-?(0|[1-9][0-9]{0,40})(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?",
        "true|false|null|\\[\\]",
        "[\\PC\n\r\t\0\u{1b}\u{9b}\u{2028}\u{202e}]{0,8}".prop_map(|text| json!(text).to_string()),
    ];
    object(leaf.prop_recursive(2, 8, 3, object).boxed())
}

#[test]
fn an_export_from_redis_is_restored_exactly() {
    let redis = Redis::start();
    let cli = UsersCli::with(|settings| settings.on(&redis.url()));
    let records = prop::collection::btree_map(
        "[a-z#å][a-z0-9 @/\"\\\\{*,]{0,6}[a-zß]",
        (attributes(), 600..31_536_000),
        1..8,
    );
    // An export escapes invisible characters, so strings are compared as parsed values. The text
    // outside strings is compared exactly, to check the digits of numbers.
    let stored = |user: &str| {
        let [text, expiry] =
            ["GET", "PEXPIRETIME"].map(|command| redis.cli(&["--raw", command, &stored_key(user)]));
        let outside_strings = text.replace("\\\\", "").replace("\\\"", "");
        let digits: String = outside_strings.split('"').step_by(2).collect();
        (
            (serde_json::from_str::<Value>(&text).unwrap(), digits),
            expiry.parse::<u64>().unwrap(),
        )
    };
    let config = Config {
        cases: 25,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let result = runner.run(&records, |records| {
        redis.ok("FLUSHALL");
        let entry = |(user, (detail, ttl))| {
            format!(
                r#"{{"user_id":{},"user_detail":{detail},"ttl":{ttl}}}"#,
                json!(user)
            )
        };
        let entries: Vec<_> = records.clone().into_iter().map(entry).collect();
        cli.sidecar
            .batch(format!(r#"{{"users":[{}]}}"#, entries.join(",")))
            .expect(200);
        let before: Vec<_> = records.keys().map(|user| stored(user)).collect();
        let export = cli.run(&["export"]).ok().stdout;
        redis.ok("FLUSHALL");
        cli.import(export).ok();
        for (user, (record, expiry)) in records.keys().zip(before) {
            let (restored, new_expiry) = stored(user);
            prop_assert_eq!(restored, record);
            prop_assert!(
                (expiry - 60_000..=expiry).contains(&new_expiry),
                "{new_expiry} was {expiry}"
            );
        }
        Ok(())
    });
    result.unwrap();
}
