//! A list of one partition, from each primary in turn, over a connection of its own.
//!
//! `SCAN` promises nothing across a failover, or for a key that moves between nodes. So a list that
//! meets either is cut.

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
    command::Command,
    format::{self, Found, MAX_READS},
    link::Link,
    mandate::Mandate,
    node::{Node, Session},
    primaries::Primaries,
    refusal::Refusal,
    standing::{SLOTS, Standing},
};
use crate::{
    record::stored::Unreadable,
    store::{
        backend::{Listed, Scan, on_the_wall_clock},
        error::{Cause, Outage},
    },
};

const KEYS_LOOKED_AT: &str = "1000";
/// Records are read a page at a time, with fewer in a page where they have been large.
const MAX_PAGE_RECORDS: usize = 128;
const PAGE_BYTES: usize = 1 << 20;
/// On one primary. Each takes some 12 bytes, as `SCAN` may give a key again at any time.
const MAX_RECORDS: usize = 3_000_000;

pub(super) struct KeyScan {
    start: String,
    mandate: Option<Arc<Mandate>>,
    /// Each primary as it stood at the start. Only a Cluster's have a standing.
    primaries: Vec<(Session, Option<Standing>)>,
    done: usize,
    current: Option<Pass>,
}

/// Over one primary.
struct Pass {
    link: Arc<Link>,
    /// `None` once `SCAN` has come round.
    cursor: Option<String>,
    unread: Vec<Value>,
    seen: HashSet<u64>,
    hasher: RandomState,
    largest_bytes: usize,
}

/// The glob for every key that starts so.
pub fn pattern(start: &str) -> String {
    let escaped = |c| "\\*?[".contains(c).then_some('\\').into_iter().chain([c]);
    start.chars().flat_map(escaped).chain(['*']).collect()
}

fn cut(why: &str) -> Outage {
    Outage::new(
        Cause::ListCut,
        format_args!("{why}, so the list would not be whole"),
    )
}

fn moving() -> Outage {
    cut("the Cluster is moving slots or failing over")
}

impl KeyScan {
    pub async fn begin(
        start: &str,
        primaries: &Primaries,
        mandate: Option<Arc<Mandate>>,
    ) -> Result<Self, Outage> {
        // It waits for discovery.
        primaries.addresses().await?;
        let is_cluster = primaries.context.is_cluster;
        let meet = async |node: Arc<Node>| {
            let session = node.session().await?;
            let standing = match is_cluster {
                true => Some(standing(&session).await?),
                false => confirm_it_holds_every_key(&session.reads, start)
                    .await
                    .map(|()| None)?,
            };
            Ok::<_, Outage>((session, standing))
        };
        let met = try_join_all(primaries.nodes().into_iter().map(meet)).await?;
        let slots = met.iter().flat_map(|(_, standing)| standing);
        if is_cluster && slots.map(Standing::settled_slots).sum::<Option<u32>>() != Some(SLOTS) {
            primaries.outdated.notify_one();
            return Err(moving());
        }
        Ok(Self {
            start: start.into(),
            mandate,
            primaries: met,
            done: 0,
            current: None,
        })
    }

    async fn confirm_nothing_moved(&self) -> Result<(), Outage> {
        for (session, before) in &self.primaries {
            if before.is_some() && Some(standing(session).await?) != *before {
                return Err(moving());
            }
        }
        Ok(())
    }
}

async fn standing(session: &Session) -> Result<Standing, Outage> {
    let nodes = session
        .reads
        .run_one(Command::new("CLUSTER", ["NODES"]))
        .await;
    let nodes = nodes.map_err(|refusal| Outage::from(refusal).needing("+cluster|nodes"))?;
    nodes
        .as_string()
        .and_then(|nodes| Standing::of(&nodes))
        .ok_or_else(moving)
}

/// `redis://` may lead to one node of a Cluster, which would list only its own keys.
async fn confirm_it_holds_every_key(link: &Link, start: &str) -> Result<(), Outage> {
    let tries: Vec<_> = (0..32)
        .map(|number| Command::new("PTTL", [&format!("{start}{number}")]))
        .collect();
    match link.run(&tries).await {
        Err(Refusal::Redirect { .. }) => Err(cut(
            "the server is one node of a Cluster, and the URL is not redis-cluster://",
        )),
        replies => Ok(replies.map(drop)?),
    }
}

#[async_trait]
impl Scan for KeyScan {
    async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Outage> {
        if let Some(mandate) = &self.mandate {
            mandate.confirm().await?;
        }
        let Some((session, _)) = self.primaries.get(self.done) else {
            return self.confirm_nothing_moved().await.map(|()| None);
        };
        let mut pass = match self.current.take() {
            Some(pass) => pass,
            None => Pass::over(session).await?,
        };
        let page = pass.next_page(&self.start).await;
        if session.reads.is_closed() {
            return Err(cut("the primary has changed or was lost"));
        }
        match pass.cursor.is_some() || !pass.unread.is_empty() {
            true => self.current = Some(pass),
            false => self.done += 1,
        }
        match page {
            Err(Refusal::Redirect { .. }) => Err(moving()),
            Err(Refusal::Lost(_)) => Err(cut("its connection to the store has closed")),
            page => Ok(Some(page?)),
        }
    }
}

impl Pass {
    async fn over(session: &Session) -> Result<Self, Outage> {
        Ok(Self {
            link: session
                .writer
                .connect()
                .await?
                .unwrap_or(session.reads.clone()),
            cursor: Some("0".into()),
            unread: Vec::new(),
            seen: HashSet::new(),
            hasher: RandomState::new(),
            largest_bytes: 0,
        })
    }

    async fn next_page(&mut self, start: &str) -> Result<Vec<Listed>, Refusal> {
        if self.unread.is_empty() {
            self.find_keys(start).await?;
        }
        let count = match self.largest_bytes {
            0 => 4,
            bytes => (PAGE_BYTES / bytes).clamp(1, MAX_PAGE_RECORDS),
        };
        let mut keys = self
            .unread
            .split_off(self.unread.len().saturating_sub(count));
        let mut page = Vec::with_capacity(keys.len());
        for _ in 0..MAX_READS {
            if keys.is_empty() {
                return Ok(page);
            }
            keys = self.read(keys, start.len(), &mut page).await?;
        }
        Err(cut("a record changed during every attempt to read it").into())
    }

    async fn find_keys(&mut self, start: &str) -> Result<(), Refusal> {
        let cursor = self.cursor.take().unwrap_or_default();
        let scan = Command::new(
            "SCAN",
            [&cursor, "MATCH", &pattern(start), "COUNT", KEYS_LOOKED_AT],
        );
        let reply = self
            .link
            .run_one(scan)
            .await
            .map_err(|refusal| match refusal {
                Refusal::Other(outage) => outage.needing("+scan").into(),
                refusal => refusal,
            })?;
        let Ok([cursor, Value::Array(mut keys)]) = <[Value; 2]>::try_from(reply.into_array())
        else {
            return Err(cut("the store's answer to SCAN is not Redis's").into());
        };
        keys.retain(|key| {
            let key = key.as_bytes().unwrap_or_default();
            key.starts_with(start.as_bytes()) && self.seen.insert(self.hasher.hash_one(key))
        });
        if self.seen.len() > MAX_RECORDS {
            return Err(cut("one primary holds over 3,000,000 of the partition's records").into());
        }
        (self.cursor, self.unread) = (cursor.as_string().filter(|it| it != "0"), keys);
        Ok(())
    }

    /// Returns the keys that must be read again.
    async fn read(
        &mut self,
        keys: Vec<Value>,
        skip: usize,
        page: &mut Vec<Listed>,
    ) -> Result<Vec<Value>, Refusal> {
        let names = keys.iter().map(|key| key.as_bytes().unwrap_or_default());
        let reads: Vec<_> = names.flat_map(format::read).collect();
        let (sent, mut again) = (Instant::now(), Vec::new());
        let mut replies = self.link.run_each(&reads, false).await?.into_iter();
        for key in keys {
            let own: Vec<_> = replies.by_ref().take(3).collect();
            let found = match own.into_iter().collect::<Result<Vec<_>, _>>() {
                Ok(own) => Found::of(&own, sent),
                Err(Refusal::WrongType) => Err(Unreadable::Malformed),
                Err(refusal) => return Err(refusal),
            };
            let record = match found {
                Ok(Found::Nothing) => continue,
                Ok(Found::Changing) => {
                    again.push(key);
                    continue;
                }
                Ok(Found::Record(record, _)) => {
                    self.largest_bytes = self.largest_bytes.max(record.attributes.as_json().len());
                    Ok((record.attributes, on_the_wall_clock(record.expires)))
                }
                Err(unreadable) => Err(unreadable),
            };
            let user = String::from_utf8_lossy(&key.as_bytes().unwrap_or_default()[skip..]).into();
            page.push(Listed { user, record });
        }
        Ok(again)
    }
}
