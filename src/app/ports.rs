//! The three listeners: where each is bound, and how many connections it takes.

use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    config::{BadSetting, Config, settings::*},
    ops::Metrics,
    server::{Listener, Tls},
};

pub(super) struct Port {
    /// In metrics and logs, and of its thread.
    pub name: &'static str,
    setting: &'static Setting,
    max_connections: usize,
    /// Where descriptors are scarce, it has one connection for this many. Most of them are left
    /// over, as a connection may need two more: for upstream and for Entitlements.
    descriptors_per_connection: usize,
}

/// For OPA.
pub(super) const LOCAL: Port = Port {
    name: "local",
    setting: SIDECAR_LOCAL_ADDR,
    max_connections: 4096,
    descriptors_per_connection: 4,
};

/// For admin apps and Search.
pub(super) const SERVICE: Port = Port {
    name: "service",
    setting: SIDECAR_SERVICE_ADDR,
    max_connections: 512,
    descriptors_per_connection: 10,
};

/// For the kubelet and Prometheus.
pub(super) const OPS: Port = Port {
    name: "ops",
    setting: SIDECAR_OPS_ADDR,
    max_connections: 64,
    descriptors_per_connection: 32,
};

const MIN_CONNECTIONS: usize = 2;

pub struct Listeners {
    pub local: Listener,
    pub service: Option<Listener>,
    pub ops: Listener,
}

impl Listeners {
    pub(super) fn bind(config: &Config, metrics: &Metrics) -> Result<Self, BadSetting> {
        let descriptors = raise_descriptor_limit();
        let tls = config.tls.clone().map(Tls::load).transpose()?;
        let mut listeners = Self {
            local: LOCAL.bind(config.local_address, descriptors, metrics)?,
            ops: OPS.bind(config.ops_address, descriptors, metrics)?,
            service: None,
        };
        if let Some(address) = config.service_address {
            let service = SERVICE.bind(address, descriptors, metrics)?;
            listeners.service.insert(service).tls = tls;
        }
        Ok(listeners)
    }
}

impl Port {
    fn bind(
        &self,
        address: SocketAddr,
        descriptors: usize,
        metrics: &Metrics,
    ) -> Result<Listener, BadSetting> {
        let mut listener = Listener::bind(address).map_err(|error| {
            BadSetting::new(
                self.setting,
                format_args!("cannot listen on {address}: {error}"),
            )
        })?;
        let share = descriptors / self.descriptors_per_connection;
        listener.max_connections = share.clamp(MIN_CONNECTIONS, self.max_connections);
        listener.metrics = metrics.listener(self.name);
        Ok(listener)
    }
}

/// Returns the limit that is then in force.
fn raise_descriptor_limit() -> usize {
    const PLENTY: u64 = 32_768;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(PLENTY);
    let wanted = maximum.unwrap_or(PLENTY).min(PLENTY).max(current);
    let raised = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: Some(wanted),
            maximum,
        },
    );
    raised.map_or(current, |()| wanted) as usize
}
