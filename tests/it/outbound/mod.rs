//! Tests of outgoing HTTP: dead pooled connections, large responses and `HTTPS_PROXY`.

mod connect_proxy;
mod dead_connections;
mod https_proxy;
mod large_responses;
mod nat;

use crate::support::*;

/// Reads a user as an admin with a new token, so that the sidecar must call Entitlements.
fn read_as_new_admin(sidecar: &Sidecar, platform: &Platform) -> TestResponse {
    let admin = format!("admin-{}@example.com", fastrand::u64(..));
    let token = platform.token(&admin);
    platform.add_member(&token, PARTITION, &admin, &[ADMIN_GROUP]);
    let read = sidecar.call_on("GET", "ana").bearer(&token);
    read.partition(PARTITION).send()
}

fn json_server(body: serde_json::Value, certificate: Option<&Certificate>) -> Mock {
    Mock::start(certificate, move |_| json_response(200, &body))
}

fn port_in(url: &str) -> u16 {
    url.rsplit(':').next().unwrap().parse().unwrap()
}
