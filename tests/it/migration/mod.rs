//! Migration from the Policy Service's own user API, with writes mirrored to it.

mod check;
mod mirror;
mod steps;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::*;

/// A mock of the Policy Service, with its own case-sensitive store. It trusts `x-user-id`.
struct PolicyService {
    server: Mock,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    records: HashMap<String, (Value, Instant)>,
    /// When this is set, every request gets this status.
    status: Option<u16>,
}

impl PolicyService {
    fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let server = Mock::start(None, move |request| shared.lock().answer(request));
        Self { server, state }
    }

    fn hold(&self, user: &str, detail: Value) {
        let record = (detail, Instant::now() + Duration::from_secs(3600));
        self.state.lock().records.insert(user.into(), record);
    }

    fn record_of(&self, user: &str) -> Option<Value> {
        Some(self.state.lock().records.get(user)?.0.clone())
    }
}

impl State {
    fn answer(&mut self, request: &Request<Bytes>) -> Response<Bytes> {
        let detail = |status| json_response(status, &json!({"detail": "upstream's words"}));
        let caller = request.headers().get("x-user-id");
        let (None, Some(caller), Some(path)) = (
            self.status,
            caller,
            request.uri().path().strip_prefix(USER_PATH),
        ) else {
            return detail(self.status.unwrap_or(400));
        };
        let user = path.strip_prefix('/').unwrap_or(caller.to_str().unwrap());
        self.records
            .retain(|_, (_, expiry)| *expiry > Instant::now());
        match (request.method().as_str(), self.records.get(user)) {
            ("PUT", _) => {
                let body: Value = serde_json::from_slice(request.body()).unwrap();
                let ttl = Duration::from_secs(body["ttl"].as_u64().unwrap_or(900));
                self.records.insert(
                    user.into(),
                    (body["user_detail"].clone(), Instant::now() + ttl),
                );
                detail(201)
            }
            ("GET", Some((record, _))) => {
                json_response(200, &json!({"user_detail": record, "ttl": 1}))
            }
            ("DELETE", Some(_)) => {
                self.records.remove(user);
                detail(200)
            }
            _ => detail(404),
        }
    }
}

/// Sends the user routes to one server, which a test may change.
struct Gateway {
    server: Mock,
    target: Arc<Mutex<String>>,
}

impl Gateway {
    fn before(url: &str) -> Self {
        let target = Arc::new(Mutex::new(url.to_owned()));
        let shared = target.clone();
        let server = Mock::start(None, move |request| {
            let url = format!("{}{}", shared.lock(), request.uri());
            let headers = request.headers().iter().filter(|(name, _)| *name != "host");
            let passed = headers.fold(
                call(request.method().as_str(), &url),
                |call, (name, value)| call.header(name.as_str(), value),
            );
            let response = passed
                .body(request.body())
                .try_send_to_any_server()
                .unwrap();
            let mut reply = Response::new(response.body);
            (*reply.status_mut(), *reply.headers_mut()) =
                (response.status.try_into().unwrap(), response.headers);
            reply
                .headers_mut()
                .append("via", "1.1 gateway".parse().unwrap());
            reply
        });
        Self { server, target }
    }

    fn route_to(&self, url: &str) {
        *self.target.lock() = url.into();
    }
}

fn mirroring(platform: &Platform, upstream_url: &str) -> Settings {
    let settings = platform.settings().set("SIDECAR_MIRROR_WRITES", "true");
    settings.set("SIDECAR_UPSTREAM_URL", upstream_url)
}

fn in_country(country: &str) -> Value {
    json!({"country_code": country})
}

/// Builds an admin app's request, with the `x-user-id` that the Policy Service needs.
fn admin_call(platform: &Platform, url: &str, method: &str, user: &str) -> TestRequest {
    let call = call(method, &format!("{url}{USER_PATH}/{user}"));
    let call = call.bearer(&platform.admin_token).partition(PARTITION);
    call.header("x-user-id", ADMIN)
}
