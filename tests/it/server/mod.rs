//! Tests of the listeners over raw sockets: HTTP framing, TLS, overload and the drain at shutdown.

mod drain;
mod early_refusals;
mod framing;
mod overload;
mod tls;
mod unauthenticated;

use std::{net::SocketAddr, process::Command};

use crate::support::*;

const USER: &str = "geologist@example.com";

/// A sidecar with all three listeners, and a record for [`USER`].
struct Served {
    sidecar: Sidecar,
    service: SocketAddr,
    upstream: Upstream,
    platform: Platform,
    token: String,
}

impl Served {
    fn start() -> Self {
        Self::start_with(|settings| settings.start())
    }

    fn start_with(start: impl FnOnce(Settings) -> Sidecar) -> Self {
        let platform = Platform::start();
        let upstream = Upstream::listen(None);
        let settings = platform
            .settings()
            .set("SIDECAR_SERVICE_ADDR", "127.0.0.1:0")
            .set("SIDECAR_UPSTREAM_URL", &upstream.url)
            // These are longer than any test waits, so that no test passes because of a timeout.
            .set("SIDECAR_UPSTREAM_TIMEOUT", "5m")
            .set("SIDECAR_DRAIN_TIMEOUT", "5m")
            .set("SIDECAR_TIMEOUT", "5m");
        let sidecar = start(settings);
        let put = sidecar
            .call_on("PUT", USER)
            .bearer(&platform.admin_token)
            .partition(PARTITION);
        put.body(r#"{"user_detail": {"country_code": "NO"}}"#)
            .send()
            .expect(201);
        Self {
            service: sidecar.service.unwrap(),
            token: platform.token(USER),
            sidecar,
            upstream,
            platform,
        }
    }

    /// Starts the sidecar with `limit` file descriptors, which lowers its connection limits.
    fn with_descriptors(limit: u32) -> Self {
        Self::start_with(|settings| serve_with_descriptors(limit, &settings))
    }

    fn local(&self) -> RawConnection {
        RawConnection::connect(self.sidecar.local)
    }

    /// The request with which [`USER`] reads their own record, as OPA sends it.
    fn self_read(&self) -> String {
        self_read_by(&self.token)
    }

    /// The head of an admin's PUT. `framing` holds the headers that describe its body.
    fn put_head(&self, user: &str, framing: &str) -> String {
        let line = format!("PUT {USER_PATH}/{user}");
        request_head(&line, &[&credentials(&self.platform.admin_token), framing])
    }

    #[track_caller]
    fn assert_reads(&self, client: &mut RawConnection) {
        assert_is_the_record(client.send(self.self_read()).message());
    }

    #[track_caller]
    fn assert_serves_opa_and_probes(&self) {
        self.assert_reads(&mut self.local());
        self.sidecar.ops_page("/readyz").expect(200);
    }
}

fn serve_with_descriptors(limit: u32, settings: &Settings) -> Sidecar {
    let serve = settings.command("serve");
    let variables = serve
        .get_envs()
        .filter_map(|(name, value)| Some((name, value?)));
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().envs(variables).arg("-c");
    shell.arg(format!(r#"ulimit -n {limit} && exec "$0" serve"#));
    Sidecar::spawn(shell.arg(serve.get_program()), "")
}

fn self_read_by(token: &str) -> String {
    request_head(&format!("GET {USER_PATH}"), &[&credentials(token)])
}

#[track_caller]
fn assert_is_the_record(reply: Message) {
    assert_eq!(
        reply.expect(200).json()["user_detail"]["country_code"],
        "NO"
    );
}

/// Sends `bytes` on a new connection.
fn open(address: SocketAddr, bytes: impl AsRef<[u8]>) -> RawConnection {
    let mut client = RawConnection::connect(address);
    client.send(bytes);
    client
}

/// Opens `count` connections that each send `bytes` and then nothing.
fn flood(address: SocketAddr, count: usize, bytes: &str) -> Vec<RawConnection> {
    raise_open_file_limit();
    let connect = |_| {
        let mut client = RawConnection::connect(address);
        // The sidecar may already have closed this connection.
        let _ = client.try_send(bytes);
        client
    };
    (0..count).map(connect).collect()
}
