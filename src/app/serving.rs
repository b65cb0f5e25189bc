//! The listeners at work, on their threads, and the order in which they stop.

use std::{future::pending, io, thread, time::Duration};

use anyhow::Context;
use futures_util::future::try_join_all;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::{api::Handler, config::Config, server::Listener, task::new_runtime};

/// How a listener's work ended.
type End = oneshot::Receiver<io::Result<()>>;

pub(super) struct Serving {
    /// From SIGTERM on.
    pub stopping: CancellationToken,
    shutdown_delay: Duration,
    /// From the end of that delay, when the API listeners close.
    draining: CancellationToken,
    drain_timeout: Duration,
    ends: Vec<End>,
}

impl Serving {
    pub fn new(config: &Config) -> Self {
        Self {
            stopping: CancellationToken::new(),
            shutdown_delay: config.shutdown_delay,
            draining: CancellationToken::new(),
            drain_timeout: config.drain_timeout,
            ends: Vec::new(),
        }
    }

    pub fn on_this_runtime(&mut self, listener: Listener, handler: impl Handler) {
        let (done, end) = oneshot::channel();
        let work = self.until_drained(listener, handler);
        tokio::spawn(async move { done.send(work.await) });
        self.ends.push(end);
    }

    pub fn on_own_thread(
        &mut self,
        name: &str,
        listener: Listener,
        handler: impl Handler,
    ) -> io::Result<()> {
        let end = start_thread(name, self.until_drained(listener, handler))?;
        self.ends.push(end);
        Ok(())
    }

    /// It is not drained, and nothing waits for it.
    pub fn on_own_thread_until_exit(
        &self,
        name: &str,
        listener: Listener,
        handler: impl Handler,
    ) -> io::Result<()> {
        start_thread(name, listener.serve(handler, pending(), Duration::ZERO)).map(drop)
    }

    fn until_drained<H: Handler>(
        &self,
        listener: Listener,
        handler: H,
    ) -> impl Future<Output = io::Result<()>> + use<H> {
        listener.serve(
            handler,
            self.draining.clone().cancelled_owned(),
            self.drain_timeout,
        )
    }

    pub async fn until(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let served = try_join_all(self.ends.into_iter().map(|end| async {
            let result = end.await.context("a listener stopped")?;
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
            Ok(())
        };
        tokio::try_join!(served, drain)?;
        tracing::info!("stopped");
        Ok(())
    }
}

fn start_thread(
    name: &str,
    work: impl Future<Output = io::Result<()>> + Send + 'static,
) -> io::Result<End> {
    let (done, end) = oneshot::channel();
    let run = move || match new_runtime(1) {
        Ok(runtime) => runtime.block_on(async {
            let _ = done.send(work.await);
            // Another listener may still be using a connection or a read that was started here.
            pending().await
        }),
        Err(error) => drop(done.send(Err(error))),
    };
    thread::Builder::new().name(name.into()).spawn(run)?;
    Ok(end)
}
