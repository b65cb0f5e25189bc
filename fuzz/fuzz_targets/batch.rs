//! Fuzzes the batch parser. An accepted batch must keep every entry, and name each user only once.

#![no_main]

use std::collections::HashSet;

use policy_sidecar_fuzz::record::{Batch, Countries, Rules, Schema};
use serde_json::Value;

const SCHEMA: &str = r##"{"properties": {"level": {"type": "integer", "maximum": 5},
    "tags": {"items": {"type": "string"}, "uniqueItems": true}, "inner": {"$ref": "#"}}}"##;

thread_local! {
    static RULES: Rules = Rules {
        countries: Countries::default(),
        schema: Some(Schema::parse(SCHEMA).unwrap()),
    };
}

libfuzzer_sys::fuzz_target!(|body: &str| {
    let batch = match RULES.with(|rules| Batch::parse(body, rules)) {
        Ok(batch) => batch,
        Err(problems) => return assert!(!problems.is_empty()),
    };
    let written = batch.writes.iter().map(|entry| &entry.user);
    let patched = batch.patches.iter().map(|entry| &entry.user);
    let named: HashSet<_> = written.chain(patched).chain(&batch.deletes).collect();
    assert_eq!(named.len(), batch.user_count());
    for entry in &batch.patches {
        // A batch may be sent again after a 503, so a second merge must change nothing.
        if let Ok(created) = RULES.with(|rules| entry.apply(None, rules)) {
            let again = RULES.with(|rules| entry.apply(Some(&created), rules));
            assert_eq!(again.unwrap(), created);
        }
    }

    // A valid body may contain numbers that `Value` cannot represent.
    let Ok(sent) = serde_json::from_str::<Value>(body) else {
        return;
    };
    let list = |name: &str| sent[name].as_array().cloned().unwrap_or_default();
    assert_eq!(list("delete").len(), batch.deletes.len());
    assert_eq!(list("patch").len(), batch.patches.len());
    assert_eq!(list("users").len(), batch.writes.len());
    for (sent, entry) in list("users").iter().zip(&batch.writes) {
        let id = sent["user_id"].as_str().unwrap();
        assert_eq!(id.to_ascii_lowercase(), entry.user.as_str());
    }
});
