//! Keeps up the connections to one primary: a link for commands, and one for tracking.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fred::types::Value;
use tokio::{runtime::Handle, sync::watch};

use super::{Command, Context, Link, Refusal, field, tracking};
use crate::{
    config::Address,
    store::{Cause, Lease, Outage},
    task::{Backoff, Owned},
};

/// A connection that lasted this long was not lost to a fault that is still there.
pub(super) const SETTLED: Duration = Duration::from_secs(1);

pub(super) struct Node {
    state: watch::Receiver<State>,
    keeper: Owned,
}

#[derive(Clone)]
pub(super) struct Session {
    pub link: Arc<Link>,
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
            keeper: Owned(runtime.spawn(keep_up(address, context, publish))),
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
                State::Up(session) if !session.link.is_closed() => return Ok(session.clone()),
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
    loop {
        match connect(&address, &context).await {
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
                context.health.set_down(&outage);
                publish.send_replace(State::Down(outage));
            }
        }
        backoff.pause().await;
    }
}

async fn connect(address: &Address, context: &Context) -> Result<(Arc<Link>, Probe), Outage> {
    let link = context.dialer.connect(address).await?;
    let probe = context
        .dialer
        .within_timeout(address, Probe::choose(&link))
        .await?;
    Ok((link, probe))
}

/// Returns why the link ended.
async fn serve(
    link: Arc<Link>,
    probe: Probe,
    context: &Context,
    publish: &watch::Sender<State>,
) -> Outage {
    let _ending = Ending(&link, context);
    publish.send_replace(State::Up(Session {
        link: link.clone(),
        lease: Err("not started yet".into()),
    }));
    let heartbeats = async {
        loop {
            tokio::time::sleep(context.beat).await;
            let beat = async { Ok(probe.confirm_primary(&link).await?) };
            if let Err(outage) = context.dialer.within_timeout(&link.address, beat).await {
                return outage;
            }
        }
    };
    let tracking = tracking::keep_up(&link.address, context, |lease| {
        publish.send_modify(|state| {
            if let State::Up(session) = state {
                session.lease = lease;
            }
        });
    });
    tokio::select! {
        outage = link.closed() => outage,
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

/// How to ask a server whether it is a primary. `PING` cannot tell, so it comes last.
#[derive(Clone, Copy)]
enum Probe {
    /// Every user may run it, from Redis 6.
    Hello,
    Role,
    Ping,
}

impl Probe {
    async fn choose(link: &Link) -> Result<Self, Outage> {
        for probe in [Self::Hello, Self::Role] {
            match probe.confirm_primary(link).await {
                Ok(()) => return Ok(probe),
                Err(Refusal::Other(outage))
                    if matches!(outage.cause, Cause::Refused | Cause::Permission) => {}
                Err(refusal) => return Err(refusal.into()),
            }
        }
        Self::Ping.confirm_primary(link).await?;
        Ok(Self::Ping)
    }

    async fn confirm_primary(self, link: &Link) -> Result<(), Refusal> {
        let role = match self {
            Self::Hello => {
                let hello = link.run_one(Command::new("HELLO", ["2"])).await?;
                field(&hello, "role")
                    .or_else(|| field(&hello, "mode").filter(|mode| mode == "sentinel"))
            }
            Self::Role => link
                .run_one(Command::new("ROLE", []))
                .await?
                .into_array()
                .first()
                .and_then(Value::as_string),
            Self::Ping => match link.run_one(Command::new("PING", [])).await {
                Err(refusal) if !refusal.is_declined() => return Err(refusal),
                _ => None,
            },
        };
        let outage = match role.as_deref() {
            Some("replica" | "slave") => Outage::new(Cause::NotPrimary, "it is a replica"),
            Some("sentinel") => Outage::new(Cause::WrongLayout, "it is a Sentinel"),
            _ => return Ok(()),
        };
        Err(outage.at(&link.address).into())
    }
}
