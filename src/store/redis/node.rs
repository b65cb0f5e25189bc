//! Keeps up the connections to one primary: for reads, for writes and for tracking.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::watch};

use super::{
    context::Context,
    link::Link,
    role::Probe,
    tracking::{self, SETTLED},
    writer::Writer,
};
use crate::{
    config::Address,
    store::{
        error::{Cause, Outage},
        lease::Lease,
    },
    task::{AbortOnDrop, Backoff},
};

pub(super) struct Node {
    state: watch::Receiver<State>,
    keeper: AbortOnDrop,
}

#[derive(Clone)]
pub(super) struct Session {
    pub reads: Arc<Link>,
    pub writer: Arc<Writer>,
    /// Or why there is no tracking.
    pub lease: Result<Arc<Lease>, Arc<str>>,
}

enum State {
    /// Callers wait for this attempt. Once one has failed, they are refused at once.
    Connecting,
    Up(Session),
    Down(Outage),
}

impl Node {
    pub fn start(address: Address, context: Arc<Context>, runtime: &Handle) -> Self {
        let (publish, state) = watch::channel(State::Connecting);
        Self {
            state,
            keeper: AbortOnDrop(runtime.spawn(keep_up(address, context, publish))),
        }
    }

    /// Ends its lease now. Dropping would wait for the last request that still holds the node.
    pub fn retire(&self) {
        self.keeper.0.abort();
    }

    pub async fn session(&self) -> Result<Session, Outage> {
        let mut state = self.state.clone();
        loop {
            match &*state.borrow_and_update() {
                State::Up(session) if !session.reads.is_closed() => return Ok(session.clone()),
                State::Down(outage) => return Err(outage.clone()),
                State::Up(_) | State::Connecting => {}
            }
            state
                .changed()
                .await
                .map_err(|_| Outage::new(Cause::Unreachable, "the primary has changed"))?;
        }
    }

    pub fn session_now(&self) -> Option<Session> {
        match &*self.state.borrow() {
            State::Up(session) => Some(session.clone()),
            State::Connecting | State::Down(_) => None,
        }
    }
}

async fn keep_up(address: Address, context: Arc<Context>, publish: watch::Sender<State>) {
    let mut backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(2));
    let mut failures = 0;
    loop {
        match connect(&address, &context, failures).await {
            Ok((link, probe)) => {
                let began = Instant::now();
                let cause = serve(link, probe, &context, &publish).await;
                tracing::debug!(%cause, "reconnecting to Redis");
                publish.send_replace(State::Connecting);
                if began.elapsed() > SETTLED {
                    backoff.reset();
                }
            }
            Err(outage) => {
                failures += 1;
                context.health.set_down(&outage);
                publish.send_replace(State::Down(outage));
            }
        }
        backoff.pause().await;
    }
}

async fn connect(
    address: &Address,
    context: &Context,
    failures: usize,
) -> Result<(Arc<Link>, Probe), Outage> {
    let dialer = &context.dialer;
    let link = dialer.connect_after(address, failures).await?;
    let probe = dialer
        .with_timeout(address, Probe::choose(&link, context))
        .await?;
    Ok((link, probe))
}

/// Returns why the link for reads ended, and with it the session.
async fn serve(
    reads: Arc<Link>,
    probe: Probe,
    context: &Arc<Context>,
    publish: &watch::Sender<State>,
) -> Outage {
    let _ending = Ending(&reads, context);
    let writer = Arc::new(Writer::new(reads.clone(), context.clone()));
    publish.send_replace(State::Up(Session {
        reads: reads.clone(),
        writer: writer.clone(),
        lease: Err("not started yet".into()),
    }));
    let heartbeats = async {
        loop {
            tokio::time::sleep(context.beat()).await;
            let beat = async { Ok(probe.confirm_primary(&reads).await?) };
            if let Err(outage) = context.dialer.with_timeout(reads.address(), beat).await {
                return outage;
            }
            writer.close_if_idle();
        }
    };
    let tracking = tracking::keep_up(&reads, &writer, context, |lease| {
        publish.send_modify(|state| {
            if let State::Up(session) = state {
                session.lease = lease;
            }
        });
    });
    tokio::select! {
        outage = reads.closed() => outage,
        () = reads.target.moved() => Outage::new(Cause::Unreachable, "its name leads elsewhere"),
        outage = heartbeats => outage,
        never = tracking => match never {},
    }
}

/// The server may have stopped being primary before its last answers, so none of them is kept.
struct Ending<'a>(&'a Link, &'a Context);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.close();
        if let Some(cache) = &self.1.cache {
            cache.invalidate_all();
        }
    }
}
