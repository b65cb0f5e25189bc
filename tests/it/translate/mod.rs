//! `/translate`, with mocks of the Policy Service and OPA. The `policies` tests use real OPA.

mod limits;
mod opa;
mod replies;
mod requests;

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{policies::TRANSLATE_PATH, support::*};

const QUERY: &str = r#"{"term":{"acl.viewers":"a"}}"#;

/// A server whose next replies a test may set.
struct ScriptedServer {
    mock: Mock,
    reply: Arc<Mutex<Option<Response<Bytes>>>>,
}

impl ScriptedServer {
    fn start(usual: fn(&Request<Bytes>) -> Response<Bytes>) -> Self {
        let reply = Arc::<Mutex<Option<Response<Bytes>>>>::default();
        let set = reply.clone();
        let mock = Mock::start(None, move |request| {
            set.lock().clone().unwrap_or_else(|| usual(request))
        });
        Self { mock, reply }
    }

    fn respond_with(&self, status: u16, body: impl Into<Bytes>) {
        *self.reply.lock() = Response::builder().status(status).body(body.into()).ok();
    }

    fn calls(&self) -> usize {
        self.mock.requests().len()
    }
}

/// Compresses its reply unless told not to, as a mesh's proxy does.
fn policy_service(request: &Request<Bytes>) -> Response<Bytes> {
    let mut accepted = request.headers().get_all("accept-encoding").iter();
    match accepted.any(|codings| codings != "identity") {
        true => Response::builder()
            .header("content-encoding", "gzip")
            .body((&b"\x1f\x8b\x08"[..]).into())
            .unwrap(),
        false => Response::new(format!(r#"{{"query":{QUERY}}}"#).into()),
    }
}

/// Returns a clause that names the partition in the request.
fn opa(request: &Request<Bytes>) -> Response<Bytes> {
    let asked: Value = serde_json::from_slice(request.body()).unwrap();
    json_response(
        200,
        &json!({"result": {"term": {"in": asked["input"]["datapartitionid"]}}}),
    )
}

struct FilteringPod {
    sidecar: Sidecar,
    upstream: ScriptedServer,
    opa: ScriptedServer,
    platform: Platform,
    token: String,
}

impl FilteringPod {
    fn start() -> Self {
        Self::start_with(&[])
    }

    fn start_with(variables: &[(&str, &str)]) -> Self {
        let (platform, upstream, opa) = (
            Platform::start(),
            ScriptedServer::start(policy_service),
            ScriptedServer::start(opa),
        );
        let usual = [
            ("SIDECAR_UPSTREAM_URL", upstream.mock.url.as_str()),
            ("SIDECAR_UPSTREAM_TIMEOUT", "5m"),
            ("SIDECAR_OPA_URL", &opa.mock.url),
            ("SIDECAR_SEARCH_RULE", "searchfilter.clause"),
        ];
        let set = |settings: Settings, (name, value): &(&str, &str)| settings.set(name, value);
        Self {
            sidecar: usual
                .iter()
                .chain(variables)
                .fold(platform.settings(), set)
                .start(),
            token: platform.token("ana"),
            upstream,
            opa,
            platform,
        }
    }

    /// Builds a request that has no partition header yet.
    fn call(&self, method: &str, target: &str) -> TestRequest {
        self.sidecar
            .call(method, target)
            .bearer(&self.token)
            .body("{}")
    }

    fn translate(&self) -> TestResponse {
        self.call("POST", TRANSLATE_PATH)
            .partition(PARTITION)
            .send()
    }

    #[track_caller]
    fn assert_fails(&self, status: u16, cause: &str) {
        let detail = self.translate().expect(status).text();
        assert!(detail.contains(cause), "{detail}");
    }

    fn requests(&self, outcome: &str) -> Option<f64> {
        self.sidecar.metric(&format!(
            r#"requests_total{{route="translate",outcome="{outcome}"}}"#
        ))
    }
}

fn filtered(query: &str, partitions: &[&str]) -> String {
    let clauses: Vec<_> = partitions
        .iter()
        .map(|id| json!({"term": {"in": id}}).to_string())
        .collect();
    format!(
        r#"{{"query":{{"bool":{{"must":[{query}],"filter":[{}]}}}}}}"#,
        clauses.join(",")
    )
}
