//! Fuzzes the parser of PUT bodies. Accepted attributes must equal those that were sent, apart from
//! the normalised country code, and must be unchanged after a round trip through the stored format.

#![no_main]

use policy_sidecar_fuzz::{
    record::{Rules, Update, stored},
    text,
};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(body) = text::decode(bytes) else {
        return;
    };
    let Ok(update) = Update::parse(&body, &Rules::default()) else {
        return;
    };
    let envelope = stored::to_envelope(&update.attributes);
    assert_eq!(
        stored::from_envelope(envelope.as_bytes()),
        Ok(update.attributes.clone())
    );

    // A valid body may contain numbers that `Value` cannot represent.
    let Ok(mut sent) = serde_json::from_str::<Value>(&body) else {
        return;
    };
    let sent = sent["user_detail"].as_object_mut().unwrap();
    if let Some(Value::String(code)) = sent.remove("country_code") {
        sent.insert(
            "country_code".into(),
            code.trim().to_ascii_uppercase().into(),
        );
    }
    let kept: Value = serde_json::from_str(update.attributes.as_json()).unwrap();
    assert_eq!(kept.as_object(), Some(&*sent));
});
