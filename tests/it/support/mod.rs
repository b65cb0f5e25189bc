//! Test helpers that start the real binary and the servers around it, all on loopback. They are
//! synchronous, so tests need no async runtime.

mod balancer;
mod certificates;
mod cli;
mod client;
mod cluster;
mod dynamodb;
mod keys;
mod mock;
mod opa;
pub mod openapi;
mod opensearch;
mod platform;
mod process;
mod provider;
mod redis;
mod relay;
mod sentinel;
mod sidecar;
mod upstream;
mod wire;

use std::{
    net::Ipv4Addr,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

pub use balancer::*;
pub use certificates::*;
pub use cli::*;
pub use client::*;
pub use cluster::*;
pub use dynamodb::*;
pub use keys::*;
pub use mock::*;
pub use opa::*;
pub use opensearch::*;
pub use platform::*;
pub use process::*;
pub use provider::*;
pub use redis::*;
pub use relay::*;
pub use sentinel::*;
pub use sidecar::*;
use tokio::runtime::Runtime;
pub use upstream::*;
pub use wire::*;

/// The limit on every wait. It is long enough that a slow machine does not fail a test.
pub const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// Runs the mock servers and the HTTP client.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// Polls `condition` until it is true, and panics after [`WAIT_LIMIT`]. `what` describes it.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(
            began.elapsed() < WAIT_LIMIT,
            "timed out waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Returns a port for a server that cannot bind port 0, or must restart on the same port. It is
/// below the kernel's ephemeral range, so no outgoing connection takes it in the meantime.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..20_000).into());
    let candidates =
        std::iter::repeat_with(|| (10_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    candidates
        .take(20_000)
        .find(|&port| can_bind(port))
        .unwrap()
}

/// Binds without listening. A child process that another test is spawning could inherit a
/// listening socket, and keep the port in use.
fn can_bind(port: u16) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
}

pub fn unix_now() -> i64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs() as i64
}

/// Resolves a path that is relative to the repository's root.
pub fn project_file(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Returns the first fenced code block in a Markdown file that contains `words`.
#[track_caller]
pub fn code_block_containing(page: &str, words: &str) -> String {
    let page = std::fs::read_to_string(project_file(page)).unwrap();
    let mut blocks = page.split("```").skip(1).step_by(2);
    let block = blocks.find(|block| block.contains(words)).unwrap();
    block.split_once('\n').unwrap().1.into()
}

/// Returns the paths of all the documentation's Markdown files.
pub fn pages() -> Vec<std::path::PathBuf> {
    let docs = project_file("docs").read_dir().unwrap();
    docs.map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("md".as_ref()))
        .chain(["README.md", "CONTRIBUTING.md"].map(project_file))
        .collect()
}

/// Puts a pipe with no writer in the file's place, and returns a copy of the file.
pub fn replace_with_pipe(path: &std::path::Path) -> tempfile::NamedTempFile {
    let copy = tempfile::NamedTempFile::new().unwrap();
    std::fs::copy(path, &copy).unwrap();
    let pipe = path.with_extension("pipe");
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&pipe)
            .status()
            .unwrap()
            .success()
    );
    std::fs::rename(pipe, path).unwrap();
    copy
}
