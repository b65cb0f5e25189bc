//! Tests of authentication and rights: tokens, issuers' keys and the Entitlements service.

mod advice;
mod entitlements;
mod id_claims;
mod key_sets;
mod pressure;
mod refreshes;
mod tokens;

use serde_json::Value;

use crate::support::{Platform, Settings};

/// The status of a self-read whose token is accepted, when the user has no record.
const VERIFIED: u16 = 404;

/// Returns settings under which Entitlements verifies tokens.
fn without_issuer(platform: &Platform) -> Settings {
    platform.settings().set("SIDECAR_OIDC_ISSUERS", "")
}

/// Returns the user Ana's claims with `changes` applied. The value `"-"` removes a claim.
fn claims_with(platform: &Platform, changes: Value) -> Value {
    let mut claims = platform.claims("ana");
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| value != "-");
    claims
}
