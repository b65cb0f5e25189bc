//! Asks the Redis Sentinels which server is the primary, and follows failovers.
//!
//! A replaced primary that is cut off still claims to be the primary, and a Sentinel that is cut off
//! with it agrees. So every Sentinel is polled, and the highest configuration epoch wins.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    connection::{Cmd, RedisConnection},
    dialer::Dialer,
    error::CommandError,
    primaries::Primaries,
    server_info::field,
};
use crate::{
    config::{Address, Login},
    store::{
        backend::Lease,
        error::{Cause, Outage},
    },
    task::Backoff,
};

/// How long a Sentinel's last view counts. This outlasts a restart of that Sentinel, but lets
/// Sentinels that were rebuilt with lower epochs take over in the end.
const VIEW_TTL: Duration = Duration::from_secs(30);

/// Is valid while a Sentinel has recently named the current primary. The primary's own claim is not
/// enough, because it learns only after some seconds that it has been replaced.
pub(super) struct SentinelLease {
    lease: Lease,
    /// This is set while every Sentinel is failing.
    outage: watch::Sender<Option<Outage>>,
}

impl SentinelLease {
    pub fn new() -> Self {
        Self {
            lease: Lease::new(),
            outage: watch::Sender::new(None),
        }
    }

    fn extend(&self, until: Instant) {
        self.lease.extend(until);
        self.outage.send_replace(None);
    }

    pub fn is_valid(&self, now: Instant) -> bool {
        self.lease.is_valid(now)
    }

    /// If the lease has expired, waits until it is extended or until every Sentinel has failed.
    pub async fn wait_until_valid(&self) -> Result<(), Outage> {
        let now = Instant::now();
        let mut outage = self.outage.subscribe();
        let outcome = outage.wait_for(|outage| self.is_valid(now) || outage.is_some());
        match outcome.await.as_deref() {
            Ok(Some(outage)) if !self.is_valid(now) => Err(outage.clone()),
            _ => Ok(()),
        }
    }
}

/// What one Sentinel said about the primary.
#[derive(Clone)]
struct SentinelView {
    primary: Address,
    epoch: u64,
    requested: Instant,
}

#[derive(Clone, Default)]
struct SentinelState {
    last_view: Option<SentinelView>,
    is_failing: bool,
}

struct SentinelWatcher {
    primaries: Arc<Primaries>,
    lease: Arc<SentinelLease>,
    dialer: Dialer,
    service: String,
    /// There is one for each Sentinel, in the order of the URL.
    states: Mutex<Vec<SentinelState>>,
}

/// Keeps `primaries` and `lease` up to date. It never returns.
pub(super) async fn watch_primary(
    primaries: Arc<Primaries>,
    lease: Arc<SentinelLease>,
    sentinels: Vec<Address>,
    service: String,
    login: Login,
) {
    let watcher = SentinelWatcher {
        dialer: primaries.context.dialer.for_sentinels(login),
        primaries,
        lease,
        service,
        states: Mutex::new(vec![SentinelState::default(); sentinels.len()]),
    };
    let numbered = sentinels.iter().enumerate();
    join_all(numbered.map(|(index, address)| watcher.poll_forever(index, address))).await;
}

impl SentinelWatcher {
    async fn poll_forever(&self, index: usize, address: &Address) {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        loop {
            if let Err(outage) = self.connect_and_poll(index, address, &mut backoff).await {
                tracing::debug!(cause = %outage, "a request to a Sentinel failed");
                self.record_failure(index, outage.context("Sentinel"));
                backoff.pause().await;
            }
        }
    }

    /// Returns `Ok` when the Sentinel's host name resolves to a different address.
    async fn connect_and_poll(
        &self,
        index: usize,
        address: &Address,
        backoff: &mut Backoff,
    ) -> Result<(), Outage> {
        let sentinel = self.dialer.connect(address).await?;
        let polling = async {
            loop {
                let view = self
                    .dialer
                    .with_timeout(address, self.fetch_view(&sentinel));
                self.record_view(index, view.await?);
                backoff.reset();
                tokio::time::sleep(self.primaries.context.heartbeat_interval()).await;
            }
        };
        tokio::select! {
            failure = polling => failure,
            () = sentinel.target.changed() => Ok(()),
        }
    }

    async fn fetch_view(&self, sentinel: &RedisConnection) -> Result<SentinelView, Outage> {
        let requested = Instant::now();
        let run = |subcommand| sentinel.run(Cmd::new("SENTINEL", [subcommand, &self.service]));
        // `SENTINEL master` has the epoch, but names the old primary until a failover has finished.
        let (details, address) = join(run("master"), run("get-master-addr-by-name")).await;
        let address = address.map_err(|error| match error {
            CommandError::Failed(outage) if outage.cause == Cause::Other => {
                Outage::new(Cause::WrongLayout, outage)
            }
            error => error.into(),
        })?;
        let Ok((host, port)) = address.convert::<(String, u16)>() else {
            let detail = format!("it monitors no service named {:?}", self.service);
            return Err(Outage::new(Cause::WrongLayout, detail).context(sentinel.address()));
        };
        let epoch = details
            .ok()
            .and_then(|details| field(&details, "config-epoch")?.parse().ok());
        Ok(SentinelView {
            primary: Address { host, port },
            epoch: epoch.unwrap_or(0),
            requested,
        })
    }

    /// Switches to the primary in the newest view, and extends the lease if `view` agrees with it.
    fn record_view(&self, index: usize, view: SentinelView) {
        let mut states = self.states.lock();
        states[index] = SentinelState {
            last_view: Some(view.clone()),
            is_failing: false,
        };
        let newest = states
            .iter()
            .filter_map(|state| Some((state.last_view.as_ref()?, state.is_failing)))
            .filter(|(view, _)| view.requested.elapsed() < VIEW_TTL)
            .max_by_key(|(view, is_failing)| (view.epoch, !is_failing));
        if let Some((newest, _)) = newest {
            self.primaries.set_single(newest.primary.clone());
            if newest.primary == view.primary {
                let ttl = self.primaries.context.sentinel_lease_ttl();
                self.lease.extend(view.requested + ttl);
            }
        }
    }

    fn record_failure(&self, index: usize, outage: Outage) {
        let mut states = self.states.lock();
        states[index].is_failing = true;
        if states.iter().all(|state| state.is_failing) {
            if !self.lease.is_valid(Instant::now()) {
                self.primaries.context.health.set_down(&outage);
            }
            self.lease.outage.send_replace(Some(outage.clone()));
            self.primaries.discovery_failed(outage);
        }
    }
}
