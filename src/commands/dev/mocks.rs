//! Mocks of a token issuer, Entitlements and the Policy Service, which `dev` serves on one port.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::{HeaderValue, Request, StatusCode, header::AUTHORIZATION};
use hyper::body::Incoming;
use serde_json::{Value, json};

use crate::{
    api::{
        Handler, Peer,
        reply::{self, Reply},
    },
    auth::PARTITION_HEADER,
    policy::shipped::{INSTANCE_STAND_IN, Shipped},
};

pub const AUDIENCE: &str = "dev";
pub const USER: &str = "user@example.com";
const PARTITION: &str = "osdu";
const ADMIN: &str = "admin@example.com";

/// A long TTL is safe, because each run of `dev` generates a new signing key.
const TOKEN_TTL: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone)]
pub struct DevTokens {
    pub admin: String,
    pub user: String,
}

pub struct MockServices {
    url: String,
    key_set: Value,
    pub tokens: DevTokens,
}

impl MockServices {
    pub fn new(url: String) -> anyhow::Result<Self> {
        let key = Ed25519KeyPair::generate()?;
        let expiry = (SystemTime::now() + TOKEN_TTL)
            .duration_since(UNIX_EPOCH)?
            .as_secs();
        let token = |email| {
            let claims = json!({"iss": url, "aud": AUDIENCE, "exp": expiry, "email": email});
            let signed = [json!({"alg": "EdDSA", "kid": "dev"}), claims]
                .map(|part| BASE64.encode(part.to_string()))
                .join(".");
            format!("{signed}.{}", BASE64.encode(key.sign(signed.as_bytes())))
        };
        Ok(Self {
            key_set: json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "dev", "x": BASE64.encode(key.public_key())}]}),
            tokens: DevTokens {
                admin: token(ADMIN),
                user: token(USER),
            },
            url,
        })
    }

    fn groups(&self, request: &Request<Incoming>) -> Option<Value> {
        let header = request.headers().get(AUTHORIZATION)?.to_str().ok()?;
        let (email, group) = match header.strip_prefix("Bearer ")? {
            token if token == self.tokens.admin => (ADMIN, "service.policy.admin"),
            token if token == self.tokens.user => (USER, "users"),
            _ => return None,
        };
        Some(json!({"memberEmail": email, "groups": [{"name": group}]}))
    }
}

/// Returns the name and source of each Rego module that the walkthrough loads. They are served over
/// HTTP, because an installed binary has no checkout and the image has no writable folder.
pub fn policies() -> [(&'static str, &'static str); 5] {
    [
        ("userattributes", Shipped::UserAttributes.source()),
        ("locationrestriction", Shipped::LocationRestriction.source()),
        ("dataauthz", Shipped::DataAuthz.source()),
        ("searchfilter", Shipped::SearchFilter.source()),
        ("instance", INSTANCE_STAND_IN),
    ]
}

impl Handler for MockServices {
    async fn handle(&self, request: Request<Incoming>, _: Peer) -> Reply {
        let module = request.uri().path().strip_prefix("/rego/");
        if let Some((_, source)) = policies()
            .into_iter()
            .find(|(name, _)| Some(*name) == module)
        {
            return reply::with_type(
                StatusCode::OK,
                HeaderValue::from_static("text/plain"),
                source,
            );
        }
        let body = match request.uri().path() {
            "/.well-known/openid-configuration" => {
                json!({"issuer": self.url, "jwks_uri": format!("{}/keys", self.url)})
            }
            "/keys" => self.key_set.clone(),
            "/api/entitlements/v2/groups" => match self.groups(&request) {
                Some(groups) => groups,
                None => return reply::detail(StatusCode::UNAUTHORIZED, "unknown token"),
            },
            "/api/policy/v1/translate" => match request.headers().get(PARTITION_HEADER) {
                Some(partition) if partition == PARTITION => {
                    json!({"query": {"term": {"acl.viewers": "data.default.viewers@osdu.example.com"}}})
                }
                _ => {
                    return reply::detail(
                        StatusCode::FORBIDDEN,
                        "the mock Policy Service has only the partition osdu",
                    );
                }
            },
            _ => json!({
                "stand_in": "Policy Service",
                "method": request.method().as_str(),
                "target": request.uri().to_string(),
            }),
        };
        reply::json(StatusCode::OK, body.to_string())
    }
}
