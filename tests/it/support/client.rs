//! A blocking HTTP client that opens a new connection for each request.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request, Uri, request::Builder};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use super::{CertificateAuthority, RUNTIME, WAIT_LIMIT, openapi};

pub type AnyError = Box<dyn std::error::Error + Send + Sync>;

pub struct TestRequest {
    url: Uri,
    head: Builder,
    body: Bytes,
    tls: Option<Arc<ClientConfig>>,
}

#[derive(Debug)]
pub struct TestResponse {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Begins a request. Nothing is sent until [`TestRequest::send`].
pub fn call(method: &str, url: &str) -> TestRequest {
    let url: Uri = url.parse().unwrap();
    let head = Request::builder()
        .method(method)
        .uri(url.path_and_query().unwrap().clone());
    TestRequest {
        head: head.header("host", url.authority().unwrap().as_str()),
        url,
        body: Bytes::new(),
        tls: None,
    }
}

impl TestRequest {
    pub fn header(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        Self {
            head: self.head.header(name, value.as_ref()),
            ..self
        }
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn partition(self, id: &str) -> Self {
        self.header("data-partition-id", id)
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self {
            body: Bytes::copy_from_slice(body.as_ref()),
            ..self
        }
    }

    /// Sends the request over TLS, and trusts only `authority`.
    pub fn trusting(self, authority: &CertificateAuthority) -> Self {
        Self {
            tls: Some(authority.client_config()),
            ..self
        }
    }

    #[track_caller]
    pub fn send(self) -> TestResponse {
        self.try_send().unwrap()
    }

    /// Also asserts that a response from a user route matches the OpenAPI document.
    pub fn try_send(self) -> Result<TestResponse, AnyError> {
        let method = self.head.method_ref().cloned();
        let url = self.url.clone();
        let response = self.try_send_to_any_server()?;
        openapi::assert_documented(&method.unwrap(), url.path(), &response);
        Ok(response)
    }

    /// Skips the OpenAPI check, for a server that may not be the sidecar.
    pub fn try_send_to_any_server(self) -> Result<TestResponse, AnyError> {
        let Self {
            url,
            head,
            body,
            tls,
        } = self;
        let request = head.body(Full::new(body))?;
        let send = async {
            let host = url.host().unwrap().trim_matches(['[', ']']);
            let socket = TcpStream::connect((host, url.port_u16().unwrap())).await?;
            socket.set_nodelay(true)?;
            match tls {
                Some(tls) => {
                    let name = host.to_owned().try_into()?;
                    exchange(
                        tokio_rustls::TlsConnector::from(tls)
                            .connect(name, socket)
                            .await?,
                        request,
                    )
                    .await
                }
                None => exchange(socket, request).await,
            }
        };
        RUNTIME.block_on(async { tokio::time::timeout(WAIT_LIMIT, send).await })?
    }
}

async fn exchange<S>(socket: S, request: Request<Full<Bytes>>) -> Result<TestResponse, AnyError>
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok(TestResponse {
        status: head.status.as_u16(),
        headers: head.headers,
        body: body.collect().await?.to_bytes(),
    })
}

impl TestResponse {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Returns an empty string if the header is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    /// Asserts that the status is 200, and returns the user record's country code.
    #[track_caller]
    pub fn country(self) -> String {
        self.expect(200).json()["user_detail"]["country_code"]
            .as_str()
            .unwrap()
            .into()
    }
}
