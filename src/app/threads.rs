//! Runs the listeners on their threads, and shuts them down in order.

use std::{
    future::pending,
    io, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::{
    api::Handler,
    config::Config,
    ops::{Heartbeat, stderr},
    server::Listener,
    task::new_runtime,
};

/// Receives a listener's result when it stops.
type Completion = oneshot::Receiver<io::Result<()>>;

pub(super) struct ListenerThreads {
    /// This token fires on SIGTERM.
    pub stopping: CancellationToken,
    pub heartbeats: Vec<(&'static str, Heartbeat)>,
    shutdown_delay: Duration,
    /// This token fires after the shutdown delay, and closes the API listeners.
    draining: CancellationToken,
    drain_timeout: Duration,
    completions: Vec<Completion>,
}

impl ListenerThreads {
    pub fn new(config: &Config) -> Self {
        Self {
            stopping: CancellationToken::new(),
            heartbeats: Vec::new(),
            shutdown_delay: config.shutdown_delay,
            draining: CancellationToken::new(),
            drain_timeout: config.drain_timeout,
            completions: Vec::new(),
        }
    }

    pub fn spawn_on_current_runtime(
        &mut self,
        name: &'static str,
        listener: Listener,
        handler: impl Handler,
    ) {
        let (done, completion) = oneshot::channel();
        let work = self.serve_until_drained(name, listener, handler);
        tokio::spawn(async move { done.send(work.await) });
        self.completions.push(completion);
    }

    pub fn spawn_thread(
        &mut self,
        name: &'static str,
        listener: Listener,
        handler: impl Handler,
    ) -> io::Result<()> {
        let completion = start_thread(name, self.serve_until_drained(name, listener, handler))?;
        self.completions.push(completion);
        Ok(())
    }

    /// The listener serves until the process exits, so that probes are answered during a drain.
    pub fn spawn_thread_without_drain(
        &self,
        name: &str,
        listener: Listener,
        handler: impl Handler,
    ) -> io::Result<()> {
        start_thread(name, listener.serve(handler, pending(), Duration::ZERO)).map(drop)
    }

    fn serve_until_drained<H: Handler>(
        &mut self,
        name: &'static str,
        listener: Listener,
        handler: H,
    ) -> impl Future<Output = io::Result<()>> + use<H> {
        let (heartbeat, beat) = Heartbeat::new();
        self.heartbeats.push((name, heartbeat));
        let draining = self.draining.clone().cancelled_owned();
        let serve = listener.serve(handler, draining, self.drain_timeout);
        async {
            tokio::spawn(beat);
            serve.await
        }
    }

    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let served = try_join_all(self.completions.into_iter().map(|completion| async {
            let result = completion
                .await
                .context("a listener's task ended without a result")?;
            result.context("a listener failed")
        }));
        let drain = async {
            shutdown.await;
            self.stopping.cancel();
            if !self.shutdown_delay.is_zero() {
                tracing::info!("serving for SIDECAR_SHUTDOWN_DELAY");
                tokio::time::sleep(self.shutdown_delay).await;
            }
            tracing::info!("draining");
            self.draining.cancel();
            Ok(Instant::now() + self.drain_timeout)
        };
        let (_, drain_deadline) = tokio::try_join!(served, drain)?;
        ensure!(
            stderr::wait_for_audit_lines(drain_deadline).await,
            "audit lines are lost: the log was not read within SIDECAR_DRAIN_TIMEOUT"
        );
        tracing::info!("stopped");
        Ok(())
    }
}

fn start_thread(
    name: &str,
    work: impl Future<Output = io::Result<()>> + Send + 'static,
) -> io::Result<Completion> {
    let (done, completion) = oneshot::channel();
    let run = move || match new_runtime(1) {
        Ok(runtime) => runtime.block_on(async {
            let _ = done.send(work.await);
            // The runtime stays up, because another listener may be waiting for a store read on it.
            pending().await
        }),
        Err(error) => drop(done.send(Err(error))),
    };
    thread::Builder::new().name(name.into()).spawn(run)?;
    Ok(completion)
}
