//! Builds the sidecar from its settings and runs it. The `serve` and `dev` commands both start here.

mod ports;
mod shared;
mod threads;

use std::{sync::Arc, time::Duration};

use self::{
    ports::{LOCAL, Listeners, OPS, SERVICE},
    shared::Shared,
    threads::ListenerThreads,
};
use crate::{
    api::{OpsPages, Router},
    config::{BadSetting, Config, StoreUrl},
    ops::Metrics,
    outbound::{Collector, Outbound},
};

/// How long OPA's `http.send` waits by default.
const OPA_HTTP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct App<'a> {
    config: &'a Config,
    metrics: Arc<Metrics>,
    pub listeners: Listeners,
    /// Whether to log the addresses and the settings at start-up.
    pub logs_startup: bool,
}

impl<'a> App<'a> {
    /// Binds the listeners. The kernel queues connections until [`Self::run_until`] accepts them.
    pub fn bind(config: &'a Config) -> Result<Self, BadSetting> {
        let metrics = Arc::new(Metrics::default());
        Ok(Self {
            listeners: Listeners::bind(config, &metrics)?,
            config,
            metrics,
            logs_startup: true,
        })
    }

    /// Serves at once, even if dependencies are down. OPA's listener and the store's connections
    /// run on the current runtime. The other listeners get their own threads, so they cannot delay OPA.
    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let (config, metrics) = (self.config, &self.metrics);
        let outbound = Outbound::from_config(config)?;
        let shared = Shared::start(config, &outbound, metrics).await?;
        let _collector = Collector::connect(&outbound);
        if self.logs_startup {
            log_settings(config, &self.listeners);
        }

        let mut threads = ListenerThreads::new(config);
        let Listeners {
            local,
            service,
            ops,
        } = self.listeners;

        let router = Router::new(LOCAL.name, shared.services(), metrics);
        threads.spawn_on_current_runtime(LOCAL.name, local, router);

        if let Some(service) = service {
            let router = Router::new(SERVICE.name, shared.services(), metrics);
            threads.spawn_thread(SERVICE.name, service, router)?;
        }

        let pages = OpsPages {
            metrics: metrics.clone(),
            records: shared.records(),
            heartbeats: threads.heartbeats.clone(),
            stopping: threads.stopping.clone(),
        };
        threads.spawn_thread_without_drain(OPS.name, ops, pages)?;

        threads.run_until(shutdown).await
    }
}

/// Logs where the sidecar listens and what it calls, without any secret.
fn log_settings(config: &Config, listeners: &Listeners) {
    let service = listeners.service.as_ref().map(|service| service.address);
    let api = config.user_api.as_ref();
    let issuers = api
        .and_then(|api| api.oidc.as_ref())
        .map(|oidc| oidc.issuers.iter().map(|issuer| &*issuer.name));
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        local = %listeners.local.address,
        service = service.map(display),
        ops = %listeners.ops.address,
        tls = service.map(|_| config.tls.is_some()),
        store = api.map(|api| display(&api.store.url)),
        key_prefix = api.map(|api| api.store.prefix.as_str()),
        max_staleness = api.map(|api| display(humantime::format_duration(api.store.max_staleness))),
        issuers = issuers.map(|names| names.collect::<Vec<_>>().join(",")),
        entitlements = api.map(|api| display(&api.entitlements.url)),
        upstream = config.upstream.as_ref().map(|upstream| display(&upstream.url)),
        mirror_writes = config.mirror_writes.then_some(true),
        search_rule = config.search_rule.as_ref().map(display),
        opa = config.search_rule.as_ref().map(|_| display(&config.opa_url)),
        "listening"
    );
    warn_about_risky_settings(config);
}

fn warn_about_risky_settings(config: &Config) {
    let Some(api) = &config.user_api else { return };
    if config.timeout >= OPA_HTTP_TIMEOUT {
        tracing::warn!(
            "SIDECAR_TIMEOUT is not below the 5 s for which OPA waits; note that a bare number is seconds"
        );
    }
    if api.store.url == StoreUrl::Memory {
        tracing::warn!(
            "memory:// keeps records in this process only: no other pod sees them, and a restart loses them"
        );
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::{Read, Write},
        net::{SocketAddr, TcpStream},
        sync::mpsc,
        thread,
    };

    use super::*;
    use crate::{
        config::{Values, settings::*},
        task::new_runtime,
    };

    fn wait_for_page(ops: SocketAddr, path: &str, text: &str) {
        let found = (0..600).any(|_| {
            thread::sleep(Duration::from_millis(100));
            let (mut socket, mut reply) = (TcpStream::connect(ops).unwrap(), String::new());
            write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
            socket.read_to_string(&mut reply).unwrap();
            reply.contains(text)
        });
        assert!(found, "{path} never said {text}");
    }

    /// This runs in the test's process, because no input can block the binary's thread.
    #[test]
    fn the_probes_fail_while_the_thread_that_serves_opa_is_blocked() {
        let mut values = Values::default();
        values.set(ENABLE_USER_API_SUPPORT, "false");
        values.set(SIDECAR_UPSTREAM_URL, "http://127.0.0.1:1");
        values.set(SIDECAR_LOCAL_ADDR, "127.0.0.1:0");
        values.set(SIDECAR_OPS_ADDR, "127.0.0.1:0");
        let config = Config::read(&values).unwrap();
        let app = App::bind(&config).unwrap();
        let ops = app.listeners.ops.address;

        let (unblock, blocked) = mpsc::channel::<()>();
        let probes = move || {
            wait_for_page(ops, "/livez", "local listener's thread is blocked");
            wait_for_page(ops, "/readyz", "503 Service Unavailable");
            drop(unblock);
            wait_for_page(ops, "/livez", "200 OK");
        };
        let block = async {
            let probes = tokio::task::spawn_blocking(probes);
            let _ = blocked.recv();
            probes.await.unwrap();
        };
        new_runtime(1)
            .unwrap()
            .block_on(app.run_until(block))
            .unwrap();
    }
}
