//! Carries the AWS SDK's calls, to DynamoDB and for credentials, over the sidecar's own
//! connections. So they trust, tunnel and recover as every other call does.

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use aws_smithy_runtime_api::client::{
    http::{
        HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
    },
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
};
use bytes::Bytes;
use http::{Request, Response, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, Limited};
use parking_lot::Mutex;
use serde::de::IgnoredAny;

use crate::outbound::{Outbound, Pool, SendError, Unreachable, describe_error};

/// The first decision after a lull then needs no handshake.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
/// A page of a scan is at most 1.4 MB, which escapes can make six times as long.
const MAX_REPLY_BYTES: usize = 9 << 20;
const READS: [&str; 3] = ["GetItem", "Scan", "DescribeTimeToLive"];

/// `on_read` is shown each `GetItem` that succeeds, with the way that it went.
pub(super) fn client(
    outbound: &Outbound,
    stall_timeout: Duration,
    on_read: impl Fn(&Request<()>, &Transport) + Send + Sync + 'static,
) -> SharedHttpClient {
    let on_read: OnRead = Arc::new(on_read);
    let (connector, call_timeout) = (outbound.connector(stall_timeout), outbound.timeout);
    // Each source of credentials has timeouts of its own.
    let transports = Mutex::new(HashMap::new());
    http_client_fn(move |settings, _| {
        let (connect_timeout, read_timeout) = (settings.connect_timeout(), settings.read_timeout());
        let new = || {
            let connect_timeout = connect_timeout.unwrap_or(call_timeout);
            let connector = connector.clone().within(connect_timeout);
            let transport = Transport {
                pool: Arc::new(Pool::new(connector, call_timeout, IDLE_TIMEOUT)),
                timeout: read_timeout.unwrap_or(Duration::MAX),
            };
            SharedHttpConnector::new(ForSdk(transport, on_read.clone()))
        };
        let mut transports = transports.lock();
        let transport = transports.entry((connect_timeout, read_timeout));
        transport.or_insert_with(new).clone()
    })
}

type OnRead = Arc<dyn Fn(&Request<()>, &Transport) + Send + Sync>;

#[derive(Clone)]
struct ForSdk(Transport, OnRead);

impl fmt::Debug for ForSdk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transport")
    }
}

impl HttpConnector for ForSdk {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let Self(transport, on_read) = self.clone();
        HttpConnectorFuture::new(async move {
            let request = request.try_into_http1x();
            let request = request.map_err(|error| ConnectorError::user(error.into()))?;
            // No call that the sidecar makes streams its body.
            let request =
                request.map(|body| Bytes::copy_from_slice(body.bytes().unwrap_or_default()));
            let is_get = dynamodb_operation(&request) == Some("GetItem");
            let read = is_get.then(|| request.clone().map(drop));
            let reply = transport.exchange(request.map(Full::new)).await?;
            if let Some(read) = read.filter(|_| reply.status().is_success()) {
                on_read(&read, &transport);
            }
            HttpResponse::try_from(reply.map(Into::into))
                .map_err(|error| ConnectorError::other(error.into(), None))
        })
    }
}

#[derive(Clone)]
pub(super) struct Transport {
    pool: Arc<Pool<Full<Bytes>>>,
    timeout: Duration,
}

impl Transport {
    /// The SDK tries a read again after an `io` or `timeout` error, and not after an `other`.
    pub async fn exchange(
        &self,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<Bytes>, ConnectorError> {
        let server = request.uri().host().unwrap_or_default().to_owned();
        let failure = |text: &dyn fmt::Display| Box::new(Unreachable(format!("{server}: {text}")));
        let operation = dynamodb_operation(&request);
        let is_to_dynamodb = operation.is_some();
        let is_read = operation.is_some_and(|operation| READS.contains(&operation));

        let sent = self.pool.send_to_url(request, is_read);
        let (head, body) = match tokio::time::timeout(self.timeout, sent).await {
            Ok(Ok(reply)) => reply.into_parts(),
            // The pool has tried it twice already.
            Ok(Err(error @ SendError::Exchange(_))) if is_read => {
                return Err(ConnectorError::other(failure(&error), None));
            }
            Ok(Err(error)) => return Err(ConnectorError::io(failure(&error))),
            Err(_) => return Err(ConnectorError::timeout(failure(&"no answer in time"))),
        };
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await;
        let body = body.map_err(|error| ConnectorError::io(failure(&describe_error(&*error))))?;
        let reply = Response::from_parts(head, body.to_bytes());
        if is_to_dynamodb && reply.status().is_success() && !is_from_dynamodb(&reply) {
            let status = reply.status().as_u16();
            let text = format!("the answer (HTTP {status}) was not DynamoDB's");
            return Err(ConnectorError::other(failure(&text), None));
        }
        Ok(reply)
    }
}

fn dynamodb_operation<B>(request: &Request<B>) -> Option<&str> {
    let target = request.headers().get("x-amz-target")?.to_str().ok()?;
    target.strip_prefix("DynamoDB_20120810.")
}

/// Every field of DynamoDB's answers is optional, so the SDK takes any 2xx for "stored" or "no
/// such item". Servers that imitate DynamoDB send at least one of these two headers.
fn is_from_dynamodb(reply: &Response<Bytes>) -> bool {
    let headers = reply.headers();
    let kind = headers.get(CONTENT_TYPE).map(|kind| kind.as_bytes());
    let is_marked = headers.contains_key("x-amz-crc32")
        || kind.is_some_and(|kind| kind.starts_with(b"application/x-amz-json-1.0"));
    // AWS may add fields. `TableName` is the request's, sent back by an echo server.
    let is_dynamodbs =
        |name: &String| name.starts_with(|c: char| c.is_ascii_uppercase()) && name != "TableName";
    let fields = serde_json::from_slice::<HashMap<String, IgnoredAny>>(reply.body());
    reply.status() == 200 && is_marked && fields.is_ok_and(|fields| fields.keys().all(is_dynamodbs))
}
