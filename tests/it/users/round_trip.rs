//! Importing an export restores the same records, and extends no record's expiry.

use std::collections::{BTreeMap, BTreeSet};

use proptest::{
    prelude::*,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use serde_json::{json, value::RawValue};

use super::*;

fn object(members: BTreeMap<String, String>) -> String {
    let member = |(name, value)| format!("{}:{value}", json!(name));
    format!(
        "{{{}}}",
        Vec::from_iter(members.into_iter().map(member)).join(",")
    )
}

fn object_of(value: BoxedStrategy<String>) -> impl Strategy<Value = String> {
    prop::collection::btree_map("[a-c\"\\\\é,:{ ]{0,3}", value, 0..4).prop_map(object)
}

/// Generates JSON as text, since `Value` would round the numbers.
fn value() -> BoxedStrategy<String> {
    let leaf = prop_oneof![
        r"-?(0|[1-9][0-9]{0,40})(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?",
        "true|false|null|\\[\\]",
        "[\\PC\n\r\t\0\u{1b}\u{9b}\u{2028}\u{202e}]{0,8}".prop_map(|text| json!(text).to_string()),
        // Escapes, the characters that they stand for, and text that only looks like an escape.
        r#""(\\u200[cC]|\u{200c}|\\\\u200c|\\udb40\\udc01|\u{e0001}|\\u00e9|\x7f|\\u007f|é){0,6}""#,
    ];
    leaf.prop_recursive(2, 8, 3, object_of).boxed()
}

fn seeded_runner() -> TestRunner {
    let config = Config {
        cases: 25,
        failure_persistence: None,
        ..Config::default()
    };
    TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha))
}

#[test]
fn an_export_from_redis_is_restored_exactly() {
    let redis = Redis::start();
    let cli = UsersCli::with(|settings| settings.on(&redis.url()));
    let records = prop::collection::btree_map(
        "[a-z#å][a-z0-9 @/\"\\\\{*,]{0,6}[a-zß]",
        (object_of(value()), 600..31_536_000),
        1..8,
    );
    let stored = |user: &str| {
        let [text, expiry] =
            ["GET", "PEXPIRETIME"].map(|command| redis.cli(&["--raw", command, &stored_key(user)]));
        (text, expiry.parse::<u64>().unwrap())
    };
    let result = seeded_runner().run(&records, |records| {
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

#[test]
fn the_csv_of_a_list_imports_as_the_same_values() {
    let cli = UsersCli::new();
    let ids = "[a-z#å=+@'0-9-][a-z0-9 @/\"\\\\;|,.]{0,6}[a-z0-9ß]|user_id|null|1e5|007";
    // The names keep their spaces only in nested objects, because a heading cannot have any.
    let members = prop::collection::btree_map("[a-cX\"é,][a-c:.=]{0,3}", value(), 0..4);
    let records = prop::collection::btree_map(ids, members, 1..8);
    let stored = || {
        let list = cli.words("list").ok().stdout;
        let list: BTreeMap<&str, &RawValue> = serde_json::from_str(&list).unwrap();
        let users: Vec<BTreeMap<&str, &RawValue>> =
            serde_json::from_str(list["users"].get()).unwrap();
        BTreeSet::from_iter(users.iter().map(|user| {
            let detail: BTreeMap<String, &RawValue> =
                serde_json::from_str(user["user_detail"].get()).unwrap();
            // A number must keep its digits, but a string may be escaped in another way.
            let detail = format!("{detail:?}").replace(r"\u003b", ";");
            (user["user_id"].get().replace(r"\u003b", ";"), detail)
        }))
    };
    let result = seeded_runner().run(&records, |records| {
        let entry = |(user, members)| {
            format!(
                r#"{{"user_id":{},"user_detail":{}}}"#,
                json!(user),
                object(members)
            )
        };
        let entries = Vec::from_iter(records.into_iter().map(entry)).join(",");
        cli.sidecar
            .batch(format!(r#"{{"users":[{entries}]}}"#))
            .expect(200);
        let before = stored();
        let csv = cli.words("list --csv").ok().stdout;
        cli.clear();
        cli.import(csv).ok();
        prop_assert_eq!(stored(), before);
        cli.clear();
        Ok(())
    });
    result.unwrap();
}

#[test]
fn an_export_restores_overrides() {
    let cli = UsersCli::new();
    cli.words("put a x=y").ok();
    cli.words("override set a trip x=z --from 2d --until 5d --reason Oslo")
        .ok();
    cli.words("override set a hold suspended:bool=true y:json=null")
        .ok();
    let overrides = || {
        let mut list = cli.words("get a").json()["overrides"].take();
        (0..2).for_each(|index| list[index]["set_at"] = Value::Null);
        list
    };
    let (before, export) = (overrides(), cli.words("export").ok().stdout);
    cli.words("delete a --with-overrides").ok();
    cli.import(export).ok();
    assert_eq!(overrides(), before);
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
