//! The map from hash slots to Redis primaries, and a [`Node`] for each primary.
//!
//! Outside a Cluster, one primary owns every slot. "Discovery" is the task that fills this map, by
//! asking the Cluster or the Sentinels.

use std::{
    collections::HashMap,
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
};

use super::{connection::RedisConnection, context::RedisContext, node::Node};
use crate::{
    config::Address,
    record::Key,
    store::error::{Cause, Outage},
};

/// How long a node that is not in the slot map is kept after a redirect to it. A node that is
/// importing its first slot is known only from redirects.
const REDIRECT_TARGET_TTL: Duration = Duration::from_secs(10);

pub(super) type SlotMap = Vec<(RangeInclusive<u16>, Address)>;

struct KnownNode {
    node: Arc<Node>,
    last_redirect: Option<Instant>,
}

pub(super) struct Primaries {
    pub context: Arc<RedisContext>,
    /// Tells discovery that the slot map seems to be out of date.
    pub outdated: Notify,
    /// This is `None` until discovery has a result.
    slots: watch::Sender<Option<Result<SlotMap, Outage>>>,
    nodes: Mutex<HashMap<Address, KnownNode>>,
    /// Nodes run on the runtime that opened the store, even if another thread gets the redirect.
    runtime: Handle,
}

impl Primaries {
    pub fn new(context: RedisContext) -> Self {
        Self {
            context: Arc::new(context),
            outdated: Notify::new(),
            slots: watch::Sender::new(None),
            nodes: Mutex::default(),
            runtime: Handle::current(),
        }
    }

    pub fn set_single(&self, address: Address) {
        self.set(vec![(0..=u16::MAX, address)]);
    }

    /// Replaces the slot map, disconnects from former primaries, and connects to new ones.
    pub fn set(&self, slots: SlotMap) {
        self.slots.send_modify(|current| {
            let mut nodes = self.nodes.lock();
            let is_old = |time: Instant| time.elapsed() >= REDIRECT_TARGET_TTL;
            let removed = nodes.extract_if(|address, known| {
                slots.iter().all(|(_, owner)| owner != address)
                    && known.last_redirect.is_none_or(is_old)
            });
            for (_, known) in removed {
                known.node.shut_down();
                self.context.clear_cache();
            }
            for (_, address) in &slots {
                let entry = nodes.entry(address.clone());
                entry.or_insert_with(|| self.start_node(address));
            }
            *current = Some(Ok(slots));
        });
    }

    /// Disconnects from every primary. Requests then wait for the next result of discovery.
    pub fn clear(&self) {
        if !self.nodes.lock().is_empty() {
            self.forget_redirects();
            self.set(Vec::new());
            self.slots.send_replace(None);
        }
    }

    /// Has no effect if there is a slot map already, because its primaries may still work.
    pub fn discovery_failed(&self, outage: Outage) {
        self.slots.send_modify(|current| {
            if !matches!(current, Some(Ok(_))) {
                self.context.health.set_down(&outage);
                *current = Some(Err(outage));
            }
        });
    }

    /// Waits until discovery has a result, and then looks something up in the slot map.
    async fn with_slots<T>(&self, find: impl FnOnce(&SlotMap) -> Option<T>) -> Result<T, Outage> {
        let mut slots = self.slots.subscribe();
        let found = match slots.wait_for(Option::is_some).await.as_deref() {
            Ok(Some(Ok(slots))) => find(slots),
            Ok(Some(Err(outage))) => return Err(outage.clone()),
            _ => None,
        };
        found.ok_or_else(|| {
            self.outdated.notify_one();
            let detail = "no node of the Cluster owns the key's slot";
            Outage::new(Cause::ClusterDown, detail)
        })
    }

    pub async fn owner_of(&self, key: &Key) -> Result<Arc<Node>, Outage> {
        let slot = fred::util::redis_keyslot(key.as_str().as_bytes());
        self.with_slots(|slots| {
            let (_, address) = slots.iter().find(|(range, _)| range.contains(&slot))?;
            Some(self.nodes.lock().get(address)?.node.clone())
        })
        .await
    }

    pub async fn addresses(&self) -> Result<Vec<Address>, Outage> {
        self.with_slots(|_| Some(self.nodes.lock().keys().cloned().collect()))
            .await
    }

    /// Returns the node at `to`, starting it if needed, and has the slot map refreshed.
    pub fn follow_redirect(&self, to: Address) -> Arc<Node> {
        self.outdated.notify_one();
        let mut nodes = self.nodes.lock();
        let known = nodes.entry(to).or_insert_with_key(|to| self.start_node(to));
        known.last_redirect = Some(Instant::now());
        known.node.clone()
    }

    /// Makes the next [`Self::set`] drop every node that is not in its slot map.
    pub fn forget_redirects(&self) {
        for known in self.nodes.lock().values_mut() {
            known.last_redirect = None;
        }
    }

    fn start_node(&self, address: &Address) -> KnownNode {
        let node = Node::start(address.clone(), self.context.clone(), &self.runtime);
        KnownNode {
            node: Arc::new(node),
            last_redirect: None,
        }
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        let nodes = self.nodes.lock();
        nodes.values().map(|known| known.node.clone()).collect()
    }

    /// Returns each node's connection for reads, or `None` for a node that is not connected.
    pub fn connections(&self) -> Vec<Option<Arc<RedisConnection>>> {
        let reads = |node: Arc<Node>| Some(node.current_session()?.reads);
        self.nodes().into_iter().map(reads).collect()
    }

    /// `Ok` if every primary is sending cache invalidations, and otherwise the reason why not.
    pub fn tracking_status(&self) -> Result<(), String> {
        let nodes = self.nodes.lock();
        if nodes.is_empty() {
            return Err("no primary is known".into());
        }
        for (address, known) in nodes.iter() {
            let Some(session) = known.node.current_session() else {
                return Err(format!("{address}: not connected"));
            };
            let lease = session.tracking.map_err(|reason| reason.to_string())?;
            if !lease.is_valid(Instant::now()) {
                return Err(format!("{address}: heartbeats are late"));
            }
        }
        Ok(())
    }
}
