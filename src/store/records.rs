//! The store as the API sees it: cached, held to deadlines, and watched.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::timeout_at;

use super::{
    backend::{Read, Store},
    dynamodb::DynamoDb,
    error::{Error, Outage},
    health::{Call, Health, keep_probing},
    listing::Listing,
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
};

pub struct Records {
    store: Arc<dyn Store>,
    cache: Option<Arc<NearCache>>,
    health: Health,
    pub writes: Writes,
    timeout: Duration,
    _probes: AbortOnDrop,
}

impl Records {
    /// Succeeds with the store down. Connections are kept up by tasks on the current runtime.
    pub async fn open(
        config: &config::Store,
        outbound: &Outbound,
        metrics: &Metrics,
    ) -> anyhow::Result<Self> {
        let health = Health::new(&config.url, metrics);
        let cache = (!config.max_staleness.is_zero()).then(|| {
            Arc::new(NearCache::new(
                config.max_staleness,
                config.cache_bytes,
                metrics.near_cache(),
            ))
        });
        let store: Arc<dyn Store> = match &config.url {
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
            )),
            StoreUrl::DynamoDb { table } => Arc::new(DynamoDb::open(table, outbound).await?),
        };
        let probes = keep_probing(
            store.clone(),
            config.prefix.probe_key(),
            health.reads.clone(),
            outbound.timeout,
        );
        Ok(Self {
            writes: Writes::new(store.clone(), cache.clone(), health.clone()),
            store,
            cache,
            health,
            timeout: outbound.timeout,
            _probes: AbortOnDrop::spawn(probes),
        })
    }

    /// The record, if it is live, and the instant at which that was so.
    pub async fn get(
        &self,
        key: &Key,
        deadline: Instant,
    ) -> Result<(Option<Record>, Instant), Error> {
        let now = Instant::now();
        let cache = self.cache.as_ref().filter(|_| self.store.is_current(now));
        let Some((cache, hit)) = cache.and_then(|cache| Some((cache, cache.get(key, now)?))) else {
            // Boxed, so that the common case keeps a small future.
            return Box::pin(self.read_live(key, cache.map(Arc::as_ref), deadline)).await;
        };
        if hit.validity.is_due_for_refresh(now) {
            cache.renew(key, hit.validity, &self.health.reads, || {
                self.shared_read(key)
            });
        }
        Ok((hit.record, now))
    }

    /// An expiry is counted from when its read was sent, so it comes early by the time in
    /// transit. A record that seems to have expired on the way may be live, and is read again.
    async fn read_live(
        &self,
        key: &Key,
        cache: Option<&NearCache>,
        deadline: Instant,
    ) -> Result<(Option<Record>, Instant), Error> {
        loop {
            let record = self.read(key, cache, deadline).await?.record;
            let now = Instant::now();
            if record.as_ref().is_none_or(|record| record.is_live(now)) {
                return Ok((record, now));
            }
            if now >= deadline {
                return Err(Outage::late().into());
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
            return self
                .health
                .watch(Call::Read, deadline, self.store.get(key))
                .await;
        };
        let span = Span::for_dependency("store");
        let shared = timeout_at(deadline.into(), cache.fill(key, self.shared_read(key))).await;
        span.end(matches!(shared, Ok(Ok(_))));
        shared.map_err(|_| {
            self.health.reads.set_down(&Outage::late());
            Outage::late()
        })?
    }

    /// Others may join this read, so it has a whole timeout of its own.
    fn shared_read(&self, key: &Key) -> impl Future<Output = Result<Read, Error>> + use<> {
        let (store, health) = (self.store.clone(), self.health.clone());
        let (key, timeout) = (key.clone(), self.timeout);
        async move {
            let deadline = Instant::now() + timeout;
            // Boxed, so that it is small while it waits as a renewal.
            Box::pin(health.watch(Call::Read, deadline, store.get(&key))).await
        }
    }

    /// The records whose keys start with `start`, from the store itself.
    pub async fn list(&self, start: &str, deadline: Instant) -> Result<Listing, Error> {
        let scan = self
            .health
            .watch(Call::List, deadline, self.store.scan(start));
        Ok(Listing::new(scan.await?, self.health.clone()))
    }

    pub fn cache_report(&self) -> CacheReport {
        let Some(cache) = &self.cache else {
            return CacheReport::OFF;
        };
        let (entries, bytes) = cache.size();
        let why_timed = self.store.tracking().err();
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
