use std::net::IpAddr;

/// Where a connection that we accepted comes from.
#[derive(Clone, Copy)]
pub struct Remote {
    pub ip: IpAddr,
    pub tls: bool,
}
