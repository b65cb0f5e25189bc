//! A listener that stands in for an upstream server. The test accepts each connection itself, and
//! writes the raw response.

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::Arc,
};

use rustls::ServerConfig;
use socket2::SockRef;

use super::{Certificate, RawConnection, WAIT_LIMIT};

/// A response that closes its connection, so that the next request opens a new one.
pub const OK_AND_CLOSE: &str =
    "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok";

pub struct Upstream {
    pub url: String,
    listener: TcpListener,
    tls: Option<Arc<ServerConfig>>,
}

impl Upstream {
    /// With a certificate, it serves TLS.
    pub fn listen(certificate: Option<&Certificate>) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        SockRef::from(&listener)
            .set_read_timeout(Some(WAIT_LIMIT))
            .unwrap();
        let scheme = certificate.map_or("http", |_| "https");
        Self {
            url: format!("{scheme}://{}", listener.local_addr().unwrap()),
            listener,
            tls: certificate.map(Certificate::server_config),
        }
    }

    #[track_caller]
    pub fn accept(&self) -> RawConnection {
        RawConnection::accepted(self.listener.accept().unwrap().0, self.tls.clone())
    }

    #[track_caller]
    pub fn assert_no_connection(&self) {
        self.listener.set_nonblocking(true).unwrap();
        assert!(
            self.listener.accept().is_err(),
            "upstream received a connection"
        );
        self.listener.set_nonblocking(false).unwrap();
    }
}
