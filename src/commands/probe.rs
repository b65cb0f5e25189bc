//! The `probe` command, which the kubelet runs inside the container to test liveness or readiness.
//!
//! It runs often, so it starts no async runtime and reads only one setting.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream},
    time::Duration,
};

use anyhow::{Context, ensure};

use crate::config::{Flags, Selection, parse, settings::*};

/// This limits connecting and reading separately. The injected probes time out after three seconds.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  policy-sidecar probe ready\n  policy-sidecar probe live")]
pub struct Args {
    endpoint: ProbeKind,

    #[command(flatten)]
    settings: Flags<ProbeSettings>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ProbeKind {
    /// Request /livez
    Live,
    /// Request /readyz
    Ready,
}

struct ProbeSettings;

impl Selection for ProbeSettings {
    const SETTINGS: &[&Setting] = &[SIDECAR_OPS_ADDR];
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let values = args.settings.values;
    let mut address = values.required(SIDECAR_OPS_ADDR, parse::address)?;
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    let path = match args.endpoint {
        ProbeKind::Live => "/livez",
        ProbeKind::Ready => "/readyz",
    };
    let status = fetch_status(address, path)
        .with_context(|| format!("no response from {address} (SIDECAR_OPS_ADDR)"))?;
    ensure!(
        status.ends_with(b" 200"),
        "{address}{path} answered {}",
        status.escape_ascii()
    );
    Ok(())
}

/// Sends a GET, and returns the status line up to the end of the status code.
fn fetch_status(address: SocketAddr, path: &str) -> io::Result<[u8; 12]> {
    let mut socket = TcpStream::connect_timeout(&address, TIMEOUT)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut status = [0; "HTTP/1.0 200".len()];
    socket
        .read_exact(&mut status)
        .map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
            _ => error,
        })?;
    Ok(status)
}
