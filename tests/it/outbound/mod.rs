//! Outgoing connections: dead ones, slow ones, and those through a proxy.

mod dead_connections;
mod https_proxy;
mod large_answers;
mod nat;
mod tunnels;

use crate::support::*;

/// A read by an admin whose token is new, so that Entitlements is asked.
fn read_as_new_admin(sidecar: &Sidecar, platform: &Platform) -> TestResponse {
    let admin = format!("admin-{}@example.com", fastrand::u64(..));
    let token = platform.token(&admin);
    platform.enrol(&token, PARTITION, &admin, &[ADMIN_GROUP]);
    let read = sidecar.call_on("GET", "ana").bearer(&token);
    read.partition(PARTITION).send()
}

fn answering(body: serde_json::Value, certificate: Option<&Certificate>) -> Mock {
    Mock::start(certificate, move |_| json_response(200, &body))
}

fn port_in(url: &str) -> u16 {
    url.rsplit(':').next().unwrap().parse().unwrap()
}
