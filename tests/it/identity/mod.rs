//! Tests of authentication and rights: tokens, issuers' keys and the Entitlements service.

mod advice;
mod entitlements;
mod id_claims;
mod key_sets;
mod pressure;
mod real_provider;
mod refreshes;
mod screening;
mod signature_check;
mod tokens;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use http::{Request, Response};
use serde_json::{Value, json};

use crate::support::{ADMIN, ADMIN_GROUP, Mock, Platform, Settings, json_response};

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

fn bearer_token<B>(request: &Request<B>) -> String {
    let header = request.headers().get("authorization");
    let header = header.map_or(&[][..], |value| value.as_bytes());
    String::from_utf8_lossy(header).replace("Bearer ", "")
}

/// Reads a token's claims and ignores its signature, as Entitlements does on core-plus.
fn unverified_claims(token: &str) -> Option<Value> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?);
    serde_json::from_slice(&claims.ok()?).ok()
}

/// Returns the response of Entitlements to a token with these claims, or to one that it rejects.
fn groups_response(claims: Option<Value>) -> Response<Bytes> {
    let Some(email) = claims.as_ref().and_then(|claims| claims["email"].as_str()) else {
        return json_response(401, &json!("unknown user"));
    };
    let group = if email == ADMIN { ADMIN_GROUP } else { "users" };
    json_response(
        200,
        &json!({"memberEmail": email, "groups": [{"name": group}]}),
    )
}

/// Starts an Entitlements that parses JWTs, but does not verify them.
fn parsing_entitlements() -> Mock {
    Mock::start(None, |request| {
        groups_response(unverified_claims(&bearer_token(request)))
    })
}
