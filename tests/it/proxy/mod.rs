//! Tests of the reverse proxy. Each test plays both the client and the Policy Service ("upstream").

mod failures;
mod heads;
mod irregular_paths;
mod streams;

use crate::support::*;

/// A sidecar that only proxies, and the socket to which it forwards.
struct Proxied {
    sidecar: Sidecar,
    upstream: Upstream,
}

fn proxy_only(upstream_url: &str) -> Settings {
    Settings::new("")
        .set("ENABLE_USER_API_SUPPORT", "false")
        .set("SIDECAR_UPSTREAM_URL", upstream_url)
        // These are longer than any test waits, so that no test passes because of a timeout.
        .set("SIDECAR_UPSTREAM_TIMEOUT", "5m")
        .set("SIDECAR_TIMEOUT", "1m")
}

fn over_http_and_https(scenario: impl Fn(&Proxied)) {
    let authority = CertificateAuthority::new();
    for certificate in [None, Some(&authority.issue())] {
        let upstream = Upstream::listen(certificate);
        println!("with upstream at {}", upstream.url);
        let settings = proxy_only(&upstream.url).set("SIDECAR_CA_FILE", &authority.file);
        scenario(&Proxied {
            sidecar: settings.start(),
            upstream,
        });
    }
}

impl Proxied {
    fn with_timeout(timeout: &str) -> Self {
        let upstream = Upstream::listen(None);
        let settings = proxy_only(&upstream.url).set("SIDECAR_UPSTREAM_TIMEOUT", timeout);
        Self {
            sidecar: settings.start(),
            upstream,
        }
    }

    /// Sends `request` on a new connection to the sidecar.
    fn client(&self, request: impl AsRef<[u8]>) -> RawConnection {
        let mut client = RawConnection::connect(self.sidecar.local);
        client.send(request);
        client
    }

    /// Sends `request`, and returns the client's connection and the one that upstream accepted.
    fn begin(&self, request: impl AsRef<[u8]>) -> (RawConnection, RawConnection) {
        (self.client(request), self.upstream.accept())
    }

    /// Sends `request`, and returns it as upstream received it.
    #[track_caller]
    fn forwarded(&self, request: impl AsRef<[u8]>) -> Message {
        let (mut client, mut upstream) = self.begin(request);
        let received = upstream.message();
        upstream.send(OK_AND_CLOSE);
        client.head().expect(200);
        received
    }

    /// Sends `request`, has upstream send `reply` and close, and returns the client's connection.
    #[track_caller]
    fn answered(&self, request: impl AsRef<[u8]>, reply: impl AsRef<[u8]>) -> RawConnection {
        let (client, mut upstream) = self.begin(request);
        upstream.message();
        upstream.send(reply);
        upstream.close();
        client
    }

    /// Has upstream send `reply` to a GET, and returns it as the client received it.
    #[track_caller]
    fn relayed(&self, reply: impl AsRef<[u8]>) -> Message {
        self.answered(get(), reply).message()
    }
}

fn get() -> String {
    request_head("GET /api/policy/v1/policies", &[])
}

/// The head of a POST whose body has `length` bytes.
fn post(length: usize) -> String {
    request_head(
        "POST /api/policy/v1/compile",
        &[&format!("Content-Length: {length}")],
    )
}
