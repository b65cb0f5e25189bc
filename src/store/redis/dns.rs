//! Resolves Redis host names, and watches for changes that an open connection would never notice.

use std::{net::IpAddr, time::Duration};

use crate::{
    config::Address,
    store::error::{Cause, Outage},
};

pub(super) const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);

/// A server's address, with the IP address that one connection uses for it.
#[derive(Clone)]
pub(super) struct ResolvedAddress {
    pub address: Address,
    pub ip: IpAddr,
    /// The name that the server's certificate must list.
    pub tls_name: String,
}

impl ResolvedAddress {
    /// Returns once the host name no longer resolves to this IP address. Failed lookups are
    /// ignored, so that a DNS outage does not become a store outage.
    pub async fn changed(&self) {
        loop {
            tokio::time::sleep(LOOKUP_INTERVAL).await;
            let ips = resolve(&self.address).await;
            if ips.is_ok_and(|ips| !ips.contains(&self.ip)) {
                tracing::info!(address = %self.address, from = %self.ip, "a Redis host name resolves to a different address");
                return;
            }
        }
    }
}

pub(super) fn has_host_name(address: &Address) -> bool {
    address.host.parse::<IpAddr>().is_err()
}

pub(super) async fn resolve(address: &Address) -> Result<Vec<IpAddr>, Outage> {
    match tokio::net::lookup_host((address.host.as_str(), address.port)).await {
        Ok(found) => Ok(found.map(|socket| socket.ip()).collect()),
        Err(error) => Err(Outage::new(Cause::Unreachable, error).context(address)),
    }
}
