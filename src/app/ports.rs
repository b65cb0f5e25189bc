//! Binds the three listeners, and sets how many connections each accepts.

use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    config::{BadSetting, Config, settings::*},
    ops::Metrics,
    server::{Listener, Tls},
};

pub(super) struct Port {
    /// The listener's name in metrics and logs.
    pub name: &'static str,
    setting: &'static Setting,
    max_connections: usize,
    /// When file descriptors are scarce, the listener gets one connection for this many. The rest
    /// are kept for outgoing connections, of which each request may need two.
    descriptors_per_connection: usize,
}

/// OPA calls this port, on loopback.
pub(super) const LOCAL: Port = Port {
    name: "local",
    setting: SIDECAR_LOCAL_ADDR,
    max_connections: 4096,
    descriptors_per_connection: 4,
};

/// Admin apps and OSDU's Search service call this port.
pub(super) const SERVICE: Port = Port {
    name: "service",
    setting: SIDECAR_SERVICE_ADDR,
    max_connections: 512,
    descriptors_per_connection: 10,
};

/// The kubelet and Prometheus call this port.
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

/// Raises the limit on open files as far as is useful and allowed, and returns the new limit.
fn raise_descriptor_limit() -> usize {
    const ENOUGH: u64 = 32_768;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(ENOUGH);
    let wanted = maximum.unwrap_or(ENOUGH).min(ENOUGH).max(current);
    let raised = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: Some(wanted),
            maximum,
        },
    );
    raised.map_or(current, |()| wanted) as usize
}
