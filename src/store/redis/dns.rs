//! Where a name leads. An open connection would never notice that it now leads elsewhere.

use std::{net::IpAddr, time::Duration};

use crate::{
    config::Address,
    store::error::{Cause, Outage},
};

pub(super) const LOOK_UP_EVERY: Duration = Duration::from_secs(10);

/// An address, as one connection reached it.
#[derive(Clone)]
pub(super) struct Target {
    pub address: Address,
    pub ip: IpAddr,
    /// What its certificate must list.
    pub tls_name: String,
}

pub(super) fn is_named(address: &Address) -> bool {
    address.host.parse::<IpAddr>().is_err()
}

pub(super) async fn resolve(address: &Address) -> Result<Vec<IpAddr>, Outage> {
    match tokio::net::lookup_host((address.host.as_str(), address.port)).await {
        Ok(found) => Ok(found.map(|socket| socket.ip()).collect()),
        Err(error) => Err(Outage::new(Cause::Unreachable, error).at(address)),
    }
}

impl Target {
    /// A lookup that fails changes nothing: an outage of DNS must not be one of the store.
    pub async fn moved(&self) {
        loop {
            tokio::time::sleep(LOOK_UP_EVERY).await;
            if resolve(&self.address)
                .await
                .is_ok_and(|ips| !ips.contains(&self.ip))
            {
                tracing::info!(address = %self.address, from = %self.ip, "a Redis name now leads elsewhere");
                return;
            }
        }
    }
}
