//! Which primary holds which keys. Without Cluster, one holds them all.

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

use super::{context::Context, link::Link, node::Node};
use crate::{
    config::Address,
    record::Key,
    store::error::{Cause, Outage},
};

/// A node that is importing its first slot is named only by redirects.
const KEEP_REDIRECT_TARGET: Duration = Duration::from_secs(10);

pub(super) type Slots = Vec<(RangeInclusive<u16>, Address)>;

/// A node, and when a redirect last named it.
type Known = (Arc<Node>, Option<Instant>);

pub(super) struct Primaries {
    pub context: Arc<Context>,
    /// Signalled when a node says that the slots have moved.
    pub outdated: Notify,
    /// `None` until discovery first answers.
    slots: watch::Sender<Option<Result<Slots, Outage>>>,
    nodes: Mutex<HashMap<Address, Known>>,
    /// Heartbeats stay on the runtime that opened the store, whichever listener meets a redirect.
    runtime: Handle,
}

impl Primaries {
    pub fn new(context: Context) -> Self {
        Self {
            context: Arc::new(context),
            outdated: Notify::new(),
            slots: watch::Sender::new(None),
            nodes: Mutex::default(),
            runtime: Handle::current(),
        }
    }

    pub fn set_only(&self, address: Address) {
        self.set(vec![(0..=u16::MAX, address)]);
    }

    pub fn set(&self, slots: Slots) {
        self.slots.send_modify(|current| {
            let mut nodes = self.nodes.lock();
            let former = nodes.extract_if(|address, (_, redirected)| {
                slots.iter().all(|(_, owner)| owner != address)
                    && redirected.is_none_or(|at| at.elapsed() >= KEEP_REDIRECT_TARGET)
            });
            for (_, (node, _)) in former {
                node.retire();
                if let Some(cache) = &self.context.cache {
                    cache.invalidate_all();
                }
            }
            for (_, address) in &slots {
                nodes
                    .entry(address.clone())
                    .or_insert_with(|| (self.start_node(address), None));
            }
            *current = Some(Ok(slots));
        });
    }

    /// Callers wait for the next answer of discovery.
    pub fn leave(&self) {
        if !self.nodes.lock().is_empty() {
            self.forget_redirects();
            self.set(Vec::new());
            self.slots.send_replace(None);
        }
    }

    /// Primaries that are already known keep their connections.
    pub fn discovery_failed(&self, outage: Outage) {
        self.slots.send_modify(|current| {
            if !matches!(current, Some(Ok(_))) {
                self.context.health.set_down(&outage);
                *current = Some(Err(outage));
            }
        });
    }

    async fn with_slots<T>(&self, look: impl FnOnce(&Slots) -> Option<T>) -> Result<T, Outage> {
        let mut slots = self.slots.subscribe();
        let found = match slots.wait_for(Option::is_some).await.as_deref() {
            Ok(Some(Ok(slots))) => look(slots),
            Ok(Some(Err(outage))) => return Err(outage.clone()),
            _ => None,
        };
        found.ok_or_else(|| {
            self.outdated.notify_one();
            Outage::new(
                Cause::ClusterDown,
                "no node of the Cluster owns the key's slot",
            )
        })
    }

    pub async fn owner_of(&self, key: &Key) -> Result<Arc<Node>, Outage> {
        let slot = fred::util::redis_keyslot(key.as_str().as_bytes());
        self.with_slots(|slots| {
            let (_, address) = slots.iter().find(|(range, _)| range.contains(&slot))?;
            self.nodes.lock().get(address).map(|(node, _)| node.clone())
        })
        .await
    }

    pub async fn addresses(&self) -> Result<Vec<Address>, Outage> {
        self.with_slots(|_| Some(self.nodes.lock().keys().cloned().collect()))
            .await
    }

    pub fn redirected(&self, to: Address) -> Arc<Node> {
        self.outdated.notify_one();
        let mut nodes = self.nodes.lock();
        let (node, redirected) = nodes
            .entry(to)
            .or_insert_with_key(|to| (self.start_node(to), None));
        *redirected = Some(Instant::now());
        node.clone()
    }

    /// The next [`Self::set`] then keeps no node that it does not name.
    pub fn forget_redirects(&self) {
        for (_, redirected) in self.nodes.lock().values_mut() {
            *redirected = None;
        }
    }

    fn start_node(&self, address: &Address) -> Arc<Node> {
        Arc::new(Node::start(
            address.clone(),
            self.context.clone(),
            &self.runtime,
        ))
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes
            .lock()
            .values()
            .map(|(node, _)| node.clone())
            .collect()
    }

    /// One for each node, and `None` where it is not up.
    pub fn links(&self) -> Vec<Option<Arc<Link>>> {
        self.nodes()
            .iter()
            .map(|node| Some(node.session_now()?.reads))
            .collect()
    }

    /// `Ok` only if every primary is tracking.
    pub fn tracking(&self) -> Result<(), String> {
        let nodes = self.nodes.lock();
        if nodes.is_empty() {
            return Err("no primary is known".into());
        }
        nodes.iter().try_for_each(|(address, (node, _))| {
            match node.session_now().map(|s| s.lease) {
                Some(Ok(lease)) if lease.holds(Instant::now()) => Ok(()),
                Some(Ok(_)) => Err(format!("{address}: heartbeats are late")),
                Some(Err(reason)) => Err(reason.to_string()),
                None => Err(format!("{address}: not connected")),
            }
        })
    }
}
