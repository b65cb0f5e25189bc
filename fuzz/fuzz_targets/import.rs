//! Fuzzes the import parser: each entry must be one JSON object with a unique user id.

#![no_main]

use policy_sidecar_fuzz::input;
use serde::Deserialize;

#[derive(Deserialize)]
struct EntryId {
    user_id: String,
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(contents) = input::read(bytes, None, &[]) else {
        return;
    };
    let mut users = std::collections::HashSet::new();
    for entry in &contents.entries {
        let EntryId { user_id } = serde_json::from_str(&entry.json).unwrap();
        assert!(entry.json.starts_with('{') && users.insert(user_id));
    }
    assert!(contents.entries.is_sorted_by_key(|entry| entry.line));
});
