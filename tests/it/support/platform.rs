//! Mocks of the two OSDU services that a sidecar depends on: the token issuer and Entitlements.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Certificate, Mock, Settings, SigningKey, json_response, unix_now};

pub const PARTITION: &str = "osdu";
pub const AUDIENCE: &str = "osdu-api";
pub const ADMIN: &str = "admin@example.com";
pub const ADMIN_GROUP: &str = "service.policy.admin";
pub const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";

pub struct Platform {
    pub issuer: Mock,
    pub entitlements: Mock,
    pub key: SigningKey,
    /// The token of [`ADMIN`], who is an admin of [`PARTITION`].
    pub admin_token: String,
    pub state: Arc<Mutex<PlatformState>>,
}

/// The data that the mocks serve. A test may change it at any time.
#[derive(Default)]
pub struct PlatformState {
    pub issuer_name: String,
    pub jwks_uri: String,
    pub keys: Vec<Value>,
    /// Responses that override the issuer's usual ones, keyed by path.
    pub issuer_overrides: HashMap<&'static str, Response<Bytes>>,
    /// The bodies that Entitlements returns, keyed by token and partition.
    pub members: HashMap<(String, String), Value>,
    /// If set, Entitlements returns this status for every token.
    pub entitlements_status: Option<u16>,
    pub entitlements_delay: Duration,
}

impl Platform {
    pub fn start() -> Self {
        Self::start_with(None)
    }

    /// With a certificate, both services serve TLS.
    pub fn start_with(certificate: Option<&Certificate>) -> Self {
        let state = Arc::new(Mutex::new(PlatformState::default()));
        let service = |respond: fn(&Mutex<PlatformState>, &Request<Bytes>) -> Response<Bytes>| {
            let state = state.clone();
            Mock::start(certificate, move |request| {
                // The firewalls of several cloud services refuse requests without a User-Agent.
                if request.headers().contains_key("user-agent") {
                    respond(&state, request)
                } else {
                    json_response(403, &json!("no User-Agent"))
                }
            })
        };
        let issuer = service(issuer);
        let entitlements = service(entitlements);
        let key = SigningKey::new("RS256");
        *state.lock() = PlatformState {
            issuer_name: issuer.url.clone(),
            jwks_uri: format!("{}/keys", issuer.url),
            keys: vec![key.jwk()],
            ..Default::default()
        };
        let mut platform = Self {
            issuer,
            entitlements,
            key,
            admin_token: String::new(),
            state,
        };
        platform.admin_token = platform.token(ADMIN);
        platform.add_member(&platform.admin_token, PARTITION, ADMIN, &[ADMIN_GROUP]);
        platform
    }

    /// Returns the claims of a token that is valid for an hour.
    pub fn claims(&self, email: &str) -> Value {
        let issuer = self.state.lock().issuer_name.clone();
        json!({"iss": issuer, "aud": AUDIENCE, "exp": unix_now() + 3600, "email": email})
    }

    /// Returns a signed token. Entitlements refuses it until it is passed to [`Self::add_member`].
    pub fn token(&self, email: &str) -> String {
        self.key.sign(&self.claims(email))
    }

    /// Makes Entitlements accept `token` in `partition`, as a member of `groups`.
    pub fn add_member(&self, token: &str, partition: &str, email: &str, groups: &[&str]) {
        let group = |name| json!({"name": name, "description": "", "email": format!("{name}@{partition}.example.com")});
        let body = json!({"desId": email, "memberEmail": email, "groups": groups.iter().map(group).collect::<Value>()});
        self.state
            .lock()
            .members
            .insert((token.into(), partition.into()), body);
    }

    /// Returns settings for a sidecar that uses these mocks and the in-memory store.
    pub fn settings(&self) -> Settings {
        Settings::new(&self.admin_token)
            .set("SIDECAR_STORE_URL", "memory://")
            .set("ENTITLEMENTS_BASE_URL", &self.entitlements.url)
            .set("SIDECAR_OIDC_ISSUERS", &self.state.lock().issuer_name)
            .set("SIDECAR_OIDC_AUDIENCES", AUDIENCE)
            .set("SIDECAR_USER_ID_CLAIMS", "email,sub")
    }
}

fn issuer(state: &Mutex<PlatformState>, request: &Request<Bytes>) -> Response<Bytes> {
    let state = state.lock();
    if let Some(reply) = state.issuer_overrides.get(request.uri().path()) {
        return reply.clone();
    }
    match request.uri().path() {
        DISCOVERY_PATH => json_response(
            200,
            &json!({"issuer": state.issuer_name, "jwks_uri": state.jwks_uri}),
        ),
        "/keys" => json_response(200, &json!({"keys": state.keys})),
        "/moved-keys" => Response::builder()
            .status(308)
            .header("location", "/keys")
            .body(Bytes::new())
            .unwrap(),
        _ => json_response(404, &json!("no such path")),
    }
}

fn entitlements(state: &Mutex<PlatformState>, request: &Request<Bytes>) -> Response<Bytes> {
    let delay = state.lock().entitlements_delay;
    std::thread::sleep(delay);
    let header = |name| {
        request
            .headers()
            .get(name)
            .map_or("", |value| value.to_str().unwrap_or_default())
    };
    let caller = (
        header("authorization").replace("Bearer ", ""),
        header("data-partition-id").to_owned(),
    );
    let state = state.lock();
    match (state.entitlements_status, state.members.get(&caller)) {
        _ if request.uri() != "/api/entitlements/v2/groups" => {
            json_response(404, &json!("no such path"))
        }
        (Some(status), _) => json_response(status, &json!("the status that the test set")),
        (None, Some(member)) => json_response(200, member),
        (None, None) if state.members.keys().any(|(token, _)| *token == caller.0) => {
            json_response(403, &json!("not in the partition"))
        }
        (None, None) => json_response(401, &json!("unknown user")),
    }
}
