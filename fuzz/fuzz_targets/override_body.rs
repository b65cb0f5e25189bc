//! Fuzzes the parser of overrides. An accepted one must be readable once it is stored, and must put
//! exactly its attributes in place.

#![no_main]

use std::time::{SystemTime, UNIX_EPOCH};

use policy_sidecar_fuzz::record::{Override, Overrides, Rules, UserId};
use serde_json::{Map, Value};

libfuzzer_sys::fuzz_target!(|body: &str| {
    let (now, admin) = (SystemTime::now(), UserId::new("admin").unwrap());
    let Ok(new) = Override::parse("trip", body, &admin, &Rules::default()) else {
        return;
    };
    let mut overrides = Overrides::default();
    if overrides.insert(new.clone()).is_err() {
        return;
    }
    let stored = overrides.to_stored();
    let read = Overrides::from_stored(&stored, UNIX_EPOCH).unwrap();
    assert_eq!(read.to_stored(), stored);

    let effective = read.apply(r#"{"site":1}"#, now).unwrap();
    // A valid body may contain numbers that `Value` cannot represent.
    let Ok(changes) = serde_json::from_str::<Map<_, _>>(new.user_detail.get()) else {
        return;
    };
    let mut expected = Map::from_iter([("site".into(), Value::from(1))]);
    if new.is_active(now) {
        expected.extend(changes);
        expected.retain(|_, value| !value.is_null());
    }
    let effective: Map<_, _> = serde_json::from_str(effective.as_json()).unwrap();
    assert_eq!(effective, expected);
});
