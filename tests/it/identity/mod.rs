//! Who is calling, and what they may do.

mod entitlements;
mod key_sets;
mod tokens;

use serde_json::Value;

use crate::support::Platform;

/// Ana's claims with some changed. `null` is kept as a value, and `"-"` removes the claim.
fn claims_with(platform: &Platform, changes: Value) -> Value {
    let mut claims = platform.claims("ana");
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| value != "-");
    claims
}
