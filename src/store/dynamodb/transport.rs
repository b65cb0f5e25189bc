//! The HTTP client that the AWS SDK uses, both for DynamoDB and for fetching credentials.
//!
//! It is built on the sidecar's own connection pool, so these requests get the same trusted roots,
//! HTTPS proxy and recovery from dead connections as all others. The SDK's default client is not
//! compiled in.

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

/// This is long, so that the first lookup after a quiet period needs no TLS handshake.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
/// A page of a scan is at most 1.4 MB, which JSON escapes can make six times as long.
const MAX_RESPONSE_BYTES: usize = 9 << 20;
/// The operations that are safe to send twice.
const READS: [&str; 3] = ["GetItem", "Scan", "DescribeTimeToLive"];

pub(super) fn http_client(outbound: &Outbound, stall_timeout: Duration) -> SharedHttpClient {
    let connector = outbound.connector(stall_timeout);
    let call_timeout = outbound.timeout;
    // Each source of credentials asks for its own timeouts, so there is one pool for each pair.
    let transports = Mutex::new(HashMap::new());
    http_client_fn(move |settings, _| {
        let (connect_timeout, read_timeout) = (settings.connect_timeout(), settings.read_timeout());
        let new = || {
            let connect_timeout = connect_timeout.unwrap_or(call_timeout);
            let connector = connector.clone().with_total_timeout(connect_timeout);
            SharedHttpConnector::new(SdkTransport {
                pool: Arc::new(Pool::new(connector, call_timeout, IDLE_TIMEOUT)),
                read_timeout: read_timeout.unwrap_or(Duration::MAX),
            })
        };
        let mut transports = transports.lock();
        let transport = transports.entry((connect_timeout, read_timeout));
        transport.or_insert_with(new).clone()
    })
}

#[derive(Clone)]
struct SdkTransport {
    pool: Arc<Pool<Full<Bytes>>>,
    read_timeout: Duration,
}

impl fmt::Debug for SdkTransport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SdkTransport")
    }
}

impl HttpConnector for SdkTransport {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let transport = self.clone();
        HttpConnectorFuture::new(async move {
            let request = request
                .try_into_http1x()
                .map_err(|error| ConnectorError::user(error.into()))?
                // None of the operations that the sidecar uses has a streaming body.
                .map(|body| Full::new(Bytes::copy_from_slice(body.bytes().unwrap_or_default())));
            let response = transport.send(request).await?;
            HttpResponse::try_from(response.map(Into::into))
                .map_err(|error| ConnectorError::other(error.into(), None))
        })
    }
}

impl SdkTransport {
    /// The kind of error matters: the SDK retries a read after `io` or `timeout`, but not `other`.
    async fn send(&self, request: Request<Full<Bytes>>) -> Result<Response<Bytes>, ConnectorError> {
        let server = request.uri().host().unwrap_or_default().to_owned();
        let failure = |text: &dyn fmt::Display| Box::new(Unreachable(format!("{server}: {text}")));
        let operation = dynamodb_operation(&request);
        let is_to_dynamodb = operation.is_some();
        let is_read = operation.is_some_and(|operation| READS.contains(&operation));

        let sent = self.pool.send_to_url(request, is_read);
        let (head, body) = match tokio::time::timeout(self.read_timeout, sent).await {
            Ok(Ok(response)) => response.into_parts(),
            // The pool has already sent this read twice.
            Ok(Err(error @ SendError::Exchange(_))) if is_read => {
                return Err(ConnectorError::other(failure(&error), None));
            }
            Ok(Err(error)) => return Err(ConnectorError::io(failure(&error))),
            Err(_) => return Err(ConnectorError::timeout(failure(&"no response in time"))),
        };
        let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await;
        let body = body.map_err(|error| ConnectorError::io(failure(&describe_error(&*error))))?;
        let response = Response::from_parts(head, body.to_bytes());
        if is_to_dynamodb && response.status().is_success() && !is_from_dynamodb(&response) {
            let status = response.status().as_u16();
            let text = format!("the response (HTTP {status}) is not from DynamoDB");
            return Err(ConnectorError::other(failure(&text), None));
        }
        Ok(response)
    }
}

fn dynamodb_operation<B>(request: &Request<B>) -> Option<&str> {
    let target = request.headers().get("x-amz-target")?.to_str().ok()?;
    target.strip_prefix("DynamoDB_20120810.")
}

/// Every field of a DynamoDB response is optional, so the SDK would read any server's 2xx as
/// "stored" or "no such item".
fn is_from_dynamodb(response: &Response<Bytes>) -> bool {
    // DynamoDB and its emulators all send at least one of these two headers.
    let headers = response.headers();
    let content_type = headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
    let has_header = headers.contains_key("x-amz-crc32")
        || content_type.is_some_and(|value| value.starts_with(b"application/x-amz-json-1.0"));
    // AWS may add fields, so any capitalised name passes. `TableName` belongs to the request, and
    // reveals a server that echoes it.
    let is_response_field =
        |name: &String| name.starts_with(|c: char| c.is_ascii_uppercase()) && name != "TableName";
    let fields = serde_json::from_slice::<HashMap<String, IgnoredAny>>(response.body());
    response.status() == 200
        && has_header
        && fields.is_ok_and(|fields| fields.keys().all(is_response_field))
}
