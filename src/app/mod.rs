//! Wires the sidecar as the diagram in `docs/architecture.md` draws it. `serve` and `dev` both
//! start here.

mod announcement;
mod ports;
mod serving;
mod shared;

use std::sync::Arc;

use self::{
    ports::{LOCAL, Listeners, OPS, SERVICE},
    serving::Serving,
    shared::Shared,
};
use crate::{
    api::{OpsPages, Router},
    config::{BadSetting, Config},
    ops::Metrics,
    outbound::{Collector, Outbound},
};

pub struct App<'a> {
    config: &'a Config,
    metrics: Arc<Metrics>,
    pub listeners: Listeners,
    /// Whether the log opens with the addresses and the settings.
    pub announces_itself: bool,
}

impl<'a> App<'a> {
    /// From here on the addresses are known, and the kernel queues connections.
    pub fn bind(config: &'a Config) -> Result<Self, BadSetting> {
        let metrics = Arc::new(Metrics::default());
        Ok(Self {
            listeners: Listeners::bind(config, &metrics)?,
            config,
            metrics,
            announces_itself: true,
        })
    }

    /// Waits for no dependency. The local listener and the store's connections run on the
    /// current runtime. Each other listener has its own thread, so it cannot starve them.
    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let (config, metrics) = (self.config, &self.metrics);
        let outbound = Outbound::of(config)?;
        let shared = Shared::start(config, &outbound, metrics).await?;
        let _collector = Collector::connect(&outbound);
        if self.announces_itself {
            announcement::write(config, &self.listeners);
        }

        let mut serving = Serving::new(config);
        let Listeners {
            local,
            service,
            ops,
        } = self.listeners;

        let router = Router::new(LOCAL.name, shared.destinations(), metrics);
        serving.on_this_runtime(local, router);

        if let Some(service) = service {
            let router = Router::new(SERVICE.name, shared.destinations(), metrics);
            serving.on_own_thread(SERVICE.name, service, router)?;
        }

        let pages = OpsPages {
            metrics: metrics.clone(),
            records: shared.records(),
            stopping: serving.stopping.clone(),
        };
        serving.on_own_thread_until_exit(OPS.name, ops, pages)?;

        serving.until(shutdown).await
    }
}
