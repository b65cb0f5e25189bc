//! Opens the configured store, and reads records from it through the near cache.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::timeout_at;

use super::{
    backend::{Backend, Listed, Read, Scan},
    dynamodb::DynamoDb,
    error::{Error, Outage},
    health::{CallKind, Health, probe_while_down},
    memory::Memory,
    near::NearCache,
    redis::Redis,
    writes::Writes,
};
use crate::{
    config::{self, StoreUrl},
    ops::{CacheMode, CacheReport, Metrics, Span},
    outbound::Outbound,
    record::{Key, Record},
    task::AbortOnDrop,
    timeouts,
};

pub(super) enum Cached {
    /// `None` means that the key is known not to exist.
    Hit(Option<Record>),
    Miss,
}

pub struct Records {
    backend: Arc<dyn Backend>,
    cache: Option<Arc<NearCache>>,
    health: Health,
    pub writes: Writes,
    timeout: Duration,
    _probes: AbortOnDrop,
}

impl Records {
    /// Succeeds even if the store is down. Tasks on the current runtime maintain the connections.
    pub async fn open(
        config: &config::Store,
        outbound: &Outbound,
        metrics: &Metrics,
    ) -> anyhow::Result<Self> {
        let health = Health::new(&config.url, outbound.timeout, metrics);
        let cache = (!config.max_staleness.is_zero()).then(|| {
            Arc::new(NearCache::new(
                config.max_staleness,
                config.cache_bytes,
                metrics.near_cache(),
            ))
        });
        let backend: Arc<dyn Backend> = match &config.url {
            StoreUrl::Memory => {
                health.reads.set_up();
                Arc::new(Memory::default())
            }
            StoreUrl::Redis(url) => Arc::new(Redis::start(
                url,
                config,
                outbound,
                cache.clone(),
                health.reads.clone(),
                metrics,
            )),
            StoreUrl::DynamoDb { table } => {
                Arc::new(DynamoDb::open(table, outbound, metrics).await?)
            }
        };
        let probes = probe_while_down(
            backend.clone(),
            config.prefix.probe_key(),
            health.reads.clone(),
            outbound.timeout,
        );
        Ok(Self {
            writes: Writes::new(backend.clone(), cache.clone(), health.clone()),
            backend,
            cache,
            health,
            timeout: outbound.timeout,
            _probes: AbortOnDrop::spawn(probes),
        })
    }

    /// Returns the record unless it is absent or expired.
    pub async fn get(&self, key: &Key, deadline: Instant) -> Result<Option<Record>, Error> {
        self.or_fetch(self.cached(key, Instant::now(), true), key, deadline)
            .await
    }

    /// Like [`Self::get`], but it bypasses the cache, so that a bulk read evicts nothing.
    pub async fn get_uncached(
        &self,
        key: &Key,
        deadline: Instant,
    ) -> Result<Option<Record>, Error> {
        self.read_unexpired(key, None, deadline).await
    }

    /// With `refresh`, an entry that will soon be too old is read again in the background.
    pub(super) fn cached(&self, key: &Key, now: Instant, refresh: bool) -> Cached {
        let cache = self.usable_cache(now);
        let Some((cache, hit)) = cache.and_then(|cache| Some((cache, cache.get(key, now)?))) else {
            return Cached::Miss;
        };
        if refresh && hit.validity.is_due_for_refresh(now) {
            cache.schedule_refresh(key, hit.validity, &self.health.reads, || {
                self.shared_read(key)
            });
        }
        Cached::Hit(hit.record)
    }

    pub(super) async fn or_fetch(
        &self,
        cached: Cached,
        key: &Key,
        deadline: Instant,
    ) -> Result<Option<Record>, Error> {
        let cache = self.usable_cache(Instant::now()).map(Arc::as_ref);
        match cached {
            Cached::Hit(record) => Ok(record),
            Cached::Miss => Box::pin(self.read_unexpired(key, cache, deadline)).await,
        }
    }

    fn usable_cache(&self, now: Instant) -> Option<&Arc<NearCache>> {
        self.cache
            .as_ref()
            .filter(|_| self.backend.is_primary_confirmed(now))
    }

    /// A TTL is counted from when the read was sent, so the expiry is early by the network delay.
    /// A record that seems to have expired on its way here may still exist, and is read again.
    async fn read_unexpired(
        &self,
        key: &Key,
        cache: Option<&NearCache>,
        deadline: Instant,
    ) -> Result<Option<Record>, Error> {
        loop {
            let record = self.read(key, cache, deadline).await?.record;
            let now = Instant::now();
            if record.as_ref().is_none_or(|record| record.is_live(now)) {
                return Ok(record);
            }
            if now >= deadline {
                return Err(Error::OutOfTime);
            }
        }
    }

    async fn read(
        &self,
        key: &Key,
        cache: Option<&NearCache>,
        deadline: Instant,
    ) -> Result<Read, Error> {
        let Some(cache) = cache else {
            let read = self.backend.get(key);
            return self.health.observe(CallKind::Read, deadline, read).await;
        };
        let has_fair_share = timeouts::has_fair_share(deadline, self.timeout);
        let span = Span::for_dependency("store");
        let shared = timeout_at(deadline.into(), cache.fill(key, self.shared_read(key))).await;
        span.end(matches!(shared, Ok(Ok(_))));
        match shared {
            Ok(result) => result,
            Err(_) if has_fair_share => {
                self.health.reads.set_down(&Outage::timed_out());
                Err(Outage::timed_out().into())
            }
            // The shared read goes on, and reports the store as down if its own timeout passes.
            Err(_) => Err(Error::OutOfTime),
        }
    }

    /// Later requests may wait for this read too, so it gets a full timeout of its own.
    fn shared_read(&self, key: &Key) -> impl Future<Output = Result<Read, Error>> + use<> {
        let (backend, health) = (self.backend.clone(), self.health.clone());
        let key = key.clone();
        let timeout = self.timeout;
        async move {
            let deadline = Instant::now() + timeout;
            // The box keeps this future small while it waits as a scheduled refresh.
            Box::pin(health.observe(CallKind::Read, deadline, backend.get(&key))).await
        }
    }

    /// Lists the records whose keys start with `prefix`, bypassing the cache.
    pub async fn list(&self, prefix: &Key, deadline: Instant) -> Result<Listing, Error> {
        let scan = self.backend.scan(prefix);
        Ok(Listing {
            scan: self.health.observe(CallKind::List, deadline, scan).await?,
            health: self.health.clone(),
        })
    }

    pub fn cache_report(&self) -> CacheReport {
        let Some(cache) = &self.cache else {
            return CacheReport::OFF;
        };
        let (entries, bytes) = cache.size();
        let why_timed = self.backend.tracking_status().err();
        let mode = if why_timed.is_some() {
            CacheMode::Timed
        } else {
            CacheMode::Tracking
        };
        CacheReport {
            mode,
            why_timed,
            entries,
            bytes,
        }
    }
}

/// A list in progress. After an error it is incomplete, and must not be continued.
pub struct Listing {
    scan: Box<dyn Scan>,
    health: Health,
}

impl Listing {
    /// Returns `None` after the last page. Any page may be empty.
    pub async fn next_page(&mut self, deadline: Instant) -> Result<Option<Vec<Listed>>, Error> {
        let page = self.scan.next_page();
        self.health.observe(CallKind::List, deadline, page).await
    }
}
