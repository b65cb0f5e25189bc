//! Fuzzes the parsers of stored records. Whatever bytes a store returns, accepted attributes must be
//! exactly one JSON object, because they are copied into the response as text.

#![no_main]

use std::collections::BTreeMap;

use policy_sidecar_fuzz::record::stored;
use serde_json::value::RawValue;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let from_fields = stored::from_fields(stored::VERSION, str::from_utf8(bytes).ok());
    for attributes in [stored::from_envelope(bytes), from_fields]
        .into_iter()
        .flatten()
    {
        let reply = format!(r#"{{"user_detail":{},"ttl":1}}"#, attributes.as_json());
        let fields: BTreeMap<&str, &RawValue> = serde_json::from_str(&reply).unwrap();
        assert_eq!(fields.len(), 2);
        assert!(fields["user_detail"].get().starts_with('{'));
    }
});
