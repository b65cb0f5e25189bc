//! Starts the real binary and the servers around it, all on loopback. Every call blocks.

mod balancer;
mod certificates;
mod check;
mod client;
mod cluster;
mod dynamodb;
mod keys;
mod mock;
mod opa;
pub mod openapi;
mod platform;
mod process;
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
pub use check::*;
pub use client::*;
pub use cluster::*;
pub use dynamodb::*;
pub use keys::*;
pub use mock::*;
pub use opa::*;
pub use platform::*;
pub use process::*;
pub use redis::*;
pub use relay::*;
pub use sentinel::*;
pub use sidecar::*;
use tokio::runtime::Runtime;
pub use upstream::*;
pub use wire::*;

/// Only a broken test waits this long, so a slow machine fails none.
pub const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// Runs the mocks and the client.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < WAIT_LIMIT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// For a server that cannot take port 0, or must restart on the same port. It is below the
/// kernel's own range, so no outgoing connection takes it meanwhile.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..20_000).into());
    let candidates =
        std::iter::repeat_with(|| (10_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    candidates
        .take(20_000)
        .find(|&port| can_bind(port))
        .unwrap()
}

/// Does not listen: a child that another test is just starting would inherit the socket, and hold the port.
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

/// A file of this repository.
pub fn project_file(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The first fenced block of a page that has these words.
#[track_caller]
pub fn block_of_page(page: &str, words: &str) -> String {
    let page = std::fs::read_to_string(project_file(page)).unwrap();
    let mut blocks = page.split("```").skip(1).step_by(2);
    let block = blocks.find(|block| block.contains(words)).unwrap();
    block.split_once('\n').unwrap().1.into()
}

/// Every page of the manual.
pub fn pages() -> Vec<std::path::PathBuf> {
    let docs = project_file("docs").read_dir().unwrap();
    docs.map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("md".as_ref()))
        .chain(["README.md", "CONTRIBUTING.md"].map(project_file))
        .collect()
}
