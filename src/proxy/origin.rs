use std::net::IpAddr;

/// Where a connection that we accepted comes from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub ip: IpAddr,
    pub tls: bool,
}
