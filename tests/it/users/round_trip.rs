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
        // Escapes, the characters that they stand for, and text that only looks like an escape.
        r#""(\\u200[cC]|\u{200c}|\\\\u200c|\\udb40\\udc01|\u{e0001}|\\u00e9|\x7f|\\u007f|é){0,6}""#,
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
    let stored = |user: &str| {
        let [text, expiry] =
            ["GET", "PEXPIRETIME"].map(|command| redis.cli(&["--raw", command, &stored_key(user)]));
        (text, expiry.parse::<u64>().unwrap())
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

fn etag(cli: &UsersCli, user: &str) -> String {
    cli.sidecar.get(user).expect(200).header("etag").into()
}

#[test]
fn every_character_keeps_its_etag_and_is_safe_to_show() {
    let cli = UsersCli::new();
    let planes = ('\0'..='\u{1ffff}').chain('\u{e0000}'..='\u{e0fff}');
    let characters = Vec::from_iter(planes);
    let mut texts = Vec::from_iter(characters.chunks(50_000).map(String::from_iter));
    // The escapes make this six times as long as a record may be.
    texts.push("\u{7f}".repeat(262_000));
    let users = Vec::from_iter((0..texts.len()).map(|n| format!("a\u{200c}{n}")));
    for (user, text) in users.chunks(1).zip(texts) {
        cli.sidecar.put_many(user, &json!({"text": text}));
    }
    let etags = || {
        Vec::from_iter(
            users
                .iter()
                .map(|user| etag(&cli, &user.replace('\u{200c}', "%E2%80%8C"))),
        )
    };
    let before = etags();
    for command in ["export", "list"] {
        let backup = cli.run(&[command]).ok().stdout;
        assert!(!backup.contains(['\u{1b}', '\u{7f}', '\u{9b}', '\u{202e}', '\u{2028}']));
        cli.clear();
        cli.import(backup).ok();
        assert_eq!(etags(), before);
    }
}

#[test]
fn a_backup_without_escape_flags_is_restored() {
    let cli = UsersCli::new();
    let expiry = std::time::SystemTime::now() + std::time::Duration::from_secs(600);
    let expiry = humantime::format_rfc3339_seconds(expiry);
    for stored in [
        "می\u{200c}روم".to_owned(),
        "می\u{200c}روم ".repeat(17_000),
        "a\u{200c}".repeat(60_000),
        // Python's `json.dumps` escapes every character that is not ASCII.
        r"\u0645\u200c\u0631".to_owned(),
    ] {
        let detail = format!(r#""user_detail":{{"note":"{stored}"}}"#);
        cli.sidecar.put("a", format!("{{{detail}}}")).expect(201);
        let before = etag(&cli, "a");
        cli.clear();
        let line = format!(r#"{{"user_id":"a",{detail},"ttl":600,"expires_at":"{expiry}"}}"#);
        cli.import(line.replace('\u{200c}', r"\u200c")).ok();
        assert_eq!(etag(&cli, "a"), before, "{stored:.20}");
    }
}
