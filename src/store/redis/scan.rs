//! Lists the records of one partition, by running `SCAN` on each Redis primary in turn.
//!
//! `SCAN` can miss keys during a failover, or while they move between Cluster nodes. A list that
//! meets either fails, instead of being silently incomplete.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Instant,
};

use async_trait::async_trait;
use fred::types::Value;
use futures_util::future::try_join_all;

use super::{
    connection::{Cmd, RedisConnection},
    error::CommandError,
    format::{self, MAX_READ_ATTEMPTS, ReadOutcome},
    node::{Node, NodeSession},
    router::KeyRouter,
    sentinel::SentinelLease,
    server_info::{ClusterNodeState, SLOT_COUNT},
};
use crate::{
    record::{Key, stored::Unreadable},
    store::{
        backend::{Listed, Scan, to_system_time},
        error::{Cause, Outage},
    },
};

const SCAN_COUNT: &str = "1000";
const MAX_PAGE_RECORDS: usize = 128;
/// A page has fewer records if the largest one so far suggests that it would exceed this size.
const PAGE_BYTES: usize = 1 << 20;
/// `SCAN` may repeat a key at any time, so about 12 bytes are kept for each key. This limits them.
const MAX_RECORDS_PER_PRIMARY: usize = 3_000_000;

pub(super) struct KeyScan {
    prefix: Key,
    sentinel_lease: Option<Arc<SentinelLease>>,
    /// Each primary, with its state at the start of the list if it is in a Cluster.
    primaries: Vec<(NodeSession, Option<ClusterNodeState>)>,
    /// How many of the primaries have been scanned to the end.
    finished: usize,
    current: Option<NodeScan>,
}

/// The progress of the scan on one primary.
struct NodeScan {
    connection: Arc<RedisConnection>,
    /// This is `None` once `SCAN` has returned its last keys.
    cursor: Option<String>,
    unread_keys: Vec<Value>,
    seen_hashes: HashSet<u64>,
    hasher: RandomState,
    largest_record_bytes: usize,
}

/// Returns the Redis glob pattern that matches every key with this prefix.
pub fn prefix_pattern(prefix: &str) -> String {
    let escaped = |c| "\\*?[".contains(c).then_some('\\').into_iter().chain([c]);
    prefix.chars().flat_map(escaped).chain(['*']).collect()
}

fn incomplete(reason: &str) -> Outage {
    let detail = format_args!("{reason}, so the list would be incomplete");
    Outage::new(Cause::ListIncomplete, detail)
}

fn slots_are_moving() -> Outage {
    incomplete("the Cluster is moving slots or failing over")
}

impl KeyScan {
    pub async fn begin(prefix: &Key, router: &KeyRouter) -> Result<Self, Outage> {
        router.wait_for_sentinel_lease().await?;
        // This call waits until the primaries have been discovered.
        router.primaries.addresses().await?;
        let is_cluster = router.primaries.context.is_cluster;
        let inspect = async |node: Arc<Node>| {
            let session = node.session().await?;
            let state = if is_cluster {
                Some(cluster_state(&session).await?)
            } else {
                confirm_owns_every_key(&session.reads, prefix.as_str()).await?;
                None
            };
            Ok::<_, Outage>((session, state))
        };
        let primaries = try_join_all(router.primaries.nodes().into_iter().map(inspect)).await?;
        let states = primaries.iter().flat_map(|(_, state)| state);
        let slots: Option<u32> = states.map(ClusterNodeState::stable_slot_count).sum();
        if is_cluster && slots != Some(SLOT_COUNT) {
            router.primaries.outdated.notify_one();
            return Err(slots_are_moving());
        }
        Ok(Self {
            prefix: prefix.clone(),
            sentinel_lease: router.sentinel_lease.clone(),
            primaries,
            finished: 0,
            current: None,
        })
    }

    async fn confirm_no_slot_moved(&self) -> Result<(), Outage> {
        for (session, before) in &self.primaries {
            if before.is_some() && Some(cluster_state(session).await?) != *before {
                return Err(slots_are_moving());
            }
        }
        Ok(())
    }
}

async fn cluster_state(session: &NodeSession) -> Result<ClusterNodeState, Outage> {
    ClusterNodeState::fetch(&session.reads)
        .await
        .map_err(|error| Outage::from(error).or_missing_right("+cluster|nodes"))?
        .ok_or_else(slots_are_moving)
}

/// A `redis://` URL may point at one node of a Cluster, which would list only its own keys. Such a
/// node redirects at least one of a sample of keys.
async fn confirm_owns_every_key(server: &RedisConnection, prefix: &str) -> Result<(), Outage> {
    let sample: Vec<_> = (0..32)
        .map(|number| Cmd::new("PTTL", [&format!("{prefix}{number}")]))
        .collect();
    let replies = server.run_pipeline(&sample, false).await?;
    match replies.into_iter().find_map(Result::err) {
        Some(CommandError::Redirect { .. }) => Err(incomplete(
            "the server is one node of a Cluster, but SIDECAR_STORE_URL is not redis-cluster://",
        )),
        Some(error) => Err(error.into()),
        None => Ok(()),
    }
}

#[async_trait]
impl Scan for KeyScan {
    async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Outage> {
        if let Some(lease) = &self.sentinel_lease {
            lease.wait_until_valid().await?;
        }
        let Some((session, _)) = self.primaries.get(self.finished) else {
            self.confirm_no_slot_moved().await?;
            return Ok(None);
        };
        let mut scan = match self.current.take() {
            Some(scan) => scan,
            None => NodeScan::begin(session).await?,
        };
        let page = scan.next_page(&self.prefix).await;
        if session.reads.is_closed() {
            return Err(incomplete("the primary has changed or disconnected"));
        }
        if scan.cursor.is_some() || !scan.unread_keys.is_empty() {
            self.current = Some(scan);
        } else {
            self.finished += 1;
        }
        match page {
            Err(CommandError::Redirect { .. }) => Err(slots_are_moving()),
            Err(CommandError::Disconnected(_)) => Err(incomplete("the connection to Redis closed")),
            page => Ok(Some(page?)),
        }
    }
}

impl NodeScan {
    /// Uses a connection of its own if it can, so that the scan does not delay lookups.
    async fn begin(session: &NodeSession) -> Result<Self, Outage> {
        let connection = session.writer.connect_to_same_server().await?;
        Ok(Self {
            connection: connection.unwrap_or(session.reads.clone()),
            cursor: Some("0".into()),
            unread_keys: Vec::new(),
            seen_hashes: HashSet::new(),
            hasher: RandomState::new(),
            largest_record_bytes: 0,
        })
    }

    async fn next_page(&mut self, prefix: &Key) -> Result<Vec<Listed>, CommandError> {
        if self.unread_keys.is_empty() {
            self.fetch_keys(prefix.as_str()).await?;
        }
        let count = match self.largest_record_bytes {
            0 => 4,
            bytes => (PAGE_BYTES / bytes).clamp(1, MAX_PAGE_RECORDS),
        };
        let remaining = self.unread_keys.len().saturating_sub(count);
        let mut keys = self.unread_keys.split_off(remaining);
        let mut page = Vec::with_capacity(keys.len());
        for _ in 0..MAX_READ_ATTEMPTS {
            if keys.is_empty() {
                return Ok(page);
            }
            keys = self.read_records(keys, prefix, &mut page).await?;
        }
        Err(incomplete("a record changed during every attempt to read it").into())
    }

    async fn fetch_keys(&mut self, prefix: &str) -> Result<(), CommandError> {
        let cursor = self.cursor.take().unwrap_or_default();
        let pattern = prefix_pattern(prefix);
        let scan = Cmd::new("SCAN", [&cursor, "MATCH", &pattern, "COUNT", SCAN_COUNT]);
        let reply = match self.connection.run(scan).await {
            Err(CommandError::Failed(outage)) => {
                return Err(outage.or_missing_right("+scan").into());
            }
            reply => reply?.into_array(),
        };
        let Ok([cursor, Value::Array(mut keys)]) = <[Value; 2]>::try_from(reply) else {
            return Err(incomplete("the server's reply to SCAN is malformed").into());
        };
        keys.retain(|key| {
            let key = key.as_bytes().unwrap_or_default();
            key.starts_with(prefix.as_bytes()) && self.seen_hashes.insert(self.hasher.hash_one(key))
        });
        if self.seen_hashes.len() > MAX_RECORDS_PER_PRIMARY {
            let reason = "one primary holds over 3,000,000 of the partition's records";
            return Err(incomplete(reason).into());
        }
        self.cursor = cursor.as_string().filter(|cursor| cursor != "0");
        self.unread_keys = keys;
        Ok(())
    }

    /// Adds the records to `page`. Returns the keys that changed while they were being read.
    async fn read_records(
        &mut self,
        keys: Vec<Value>,
        prefix: &Key,
        page: &mut Vec<Listed>,
    ) -> Result<Vec<Value>, CommandError> {
        let names = keys.iter().map(|key| key.as_bytes().unwrap_or_default());
        let commands: Vec<_> = names.flat_map(format::read).collect();
        let sent = Instant::now();
        let replies = self.connection.run_pipeline(&commands, false).await?;
        let mut replies = replies.into_iter();
        let mut torn = Vec::new();
        for key in keys {
            // All three replies are taken before any error is looked at, to stay in step with `keys`.
            let own: Vec<_> = replies.by_ref().take(3).collect();
            let outcome = match own.into_iter().collect::<Result<Vec<_>, _>>() {
                Ok(own) => ReadOutcome::parse(&own, sent, prefix.is_record()),
                Err(CommandError::WrongType) => Err(Unreadable::Malformed),
                Err(error) => return Err(error),
            };
            let record = match outcome {
                Ok(ReadOutcome::Absent) => continue,
                Ok(ReadOutcome::Torn) => {
                    torn.push(key);
                    continue;
                }
                Ok(ReadOutcome::Present(record, _)) => {
                    let bytes = record.attributes.as_json().len();
                    self.largest_record_bytes = self.largest_record_bytes.max(bytes);
                    Ok((record.attributes, to_system_time(record.expires)))
                }
                Err(unreadable) => Err(unreadable),
            };
            let user = &key.as_bytes().unwrap_or_default()[prefix.as_str().len()..];
            let user = String::from_utf8_lossy(user).into();
            page.push(Listed { user, record });
        }
        Ok(torn)
    }
}
