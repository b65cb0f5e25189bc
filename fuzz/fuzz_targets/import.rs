//! Fuzzes the parser of import and sync: each entry must be one JSON object with a unique user id.

#![no_main]

use policy_sidecar_fuzz::input;
use serde::Deserialize;

#[derive(Deserialize)]
struct EntryId {
    user_id: String,
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mapping = |attributes: &[(&str, &str)]| input::Mapping {
        id: "user_id".into(),
        attributes: Vec::from_iter(attributes.iter().map(|&(a, b)| (a.into(), b.into()))),
        filters: Vec::new(),
    };
    check(bytes, None);
    check(bytes, Some(&mapping(&[])));
    check(bytes, Some(&mapping(&[("a", "n"), ("b", "b:json")])));
});

fn check(bytes: &[u8], mapping: Option<&input::Mapping>) {
    let schema = serde_json::json!({"properties": {"n": {"type": "integer"}}});
    let options = input::Options {
        encoding: None,
        nulls: &[],
        mapping,
        fetch_schema: &|| Ok(Some(schema.clone())),
    };
    let Ok(contents) = input::read(bytes.into(), &options) else {
        return;
    };
    let mut users = std::collections::HashSet::new();
    for entry in &contents.entries {
        let EntryId { user_id } = serde_json::from_str(&entry.json).unwrap();
        assert!(entry.json.starts_with('{') && users.insert(user_id));
    }
    assert!(contents.entries.is_sorted_by_key(|entry| entry.line));
}
