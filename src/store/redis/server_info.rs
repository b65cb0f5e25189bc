//! Asks a Redis server about itself: its role, its identity, and its state in a Cluster.
//!
//! An address is not enough to know these. A primary can be demoted, and a load balancer can send
//! each connection to a different server.

use fred::types::Value;

use super::{
    connection::{Cmd, RedisConnection},
    context::RedisContext,
    error::CommandError,
};
use crate::store::error::{Cause, Outage};

pub(super) const SLOT_COUNT: u32 = 16_384;
/// A marker normally is deleted at once. The TTL removes it if the connection is lost first.
const MARKER_TTL_SECONDS: &str = "60";

/// A way to check that a server is a primary. Which one works depends on its version and ACL.
pub(super) enum RoleCheck {
    /// Every user may run `HELLO` from Redis 6.2.2.
    Hello,
    Role,
    /// Deletes this key, which never exists. That changes nothing, yet a replica rejects it.
    Delete(String),
}

impl RoleCheck {
    /// Returns the first check that the server allows. Fails if the server is not a primary.
    pub async fn choose(server: &RedisConnection, context: &RedisContext) -> Result<Self, Outage> {
        for check in [Self::Hello, Self::Role] {
            match check.confirm_primary(server).await {
                Ok(()) => return Ok(check),
                Err(error) if error.affects_only_this_command() => {}
                Err(error) => return Err(error.into()),
            }
        }
        let check = Self::Delete(context.internal_key("role"));
        check.confirm_primary(server).await?;
        Ok(check)
    }

    pub async fn confirm_primary(&self, server: &RedisConnection) -> Result<(), CommandError> {
        let role = match self {
            Self::Hello => {
                let hello = server.run(Cmd::new("HELLO", ["2"])).await?;
                field(&hello, "role")
                    .or_else(|| field(&hello, "mode").filter(|mode| mode == "sentinel"))
            }
            Self::Role => {
                let role = server.run(Cmd::new("ROLE", [])).await?;
                role.into_array().first().and_then(Value::as_string)
            }
            Self::Delete(key) => match server.run(Cmd::new("DEL", [key.as_str()])).await {
                Err(error) if error.is_not_primary() => Some("replica".into()),
                // A Cluster's replica may pass here, but it redirects reads, so it serves no old data.
                Ok(_) | Err(CommandError::Redirect { .. }) => None,
                Err(error) if error.affects_only_this_command() => None,
                Err(error) => return Err(error),
            },
        };
        let (cause, detail) = match role.as_deref() {
            Some("replica" | "slave") => (Cause::NotPrimary, "it is a replica, not a primary"),
            Some("sentinel") => (Cause::WrongLayout, "it is a Sentinel, not a primary"),
            _ => return Ok(()),
        };
        Err(Outage::new(cause, detail).context(server.address()).into())
    }
}

/// Looks up `name` in a reply that is a flat array of alternating names and values.
pub(super) fn field(reply: &Value, name: &str) -> Option<String> {
    let Value::Array(items) = reply else {
        return None;
    };
    let pair = items
        .chunks_exact(2)
        .find(|pair| pair[0].as_bytes() == Some(name.as_bytes()))?;
    pair[1].as_string()
}

/// What a new connection has reached, compared with the connection for reads.
pub(super) enum ServerMatch {
    Same,
    OtherPrimary,
    /// This includes a Cluster node that redirects the write.
    Replica,
    Unknown,
}

pub(super) async fn compare_servers(
    new: &RedisConnection,
    reads: &RedisConnection,
    context: &RedisContext,
) -> ServerMatch {
    let (new_id, reads_id) = tokio::join!(run_id(new), run_id(reads));
    if new_id.is_some() && new_id == reads_id {
        return ServerMatch::Same;
    }
    // Different ids prove nothing, because a proxy may pass INFO to any of its servers.
    let marker = match Marker::set(new, context).await {
        Ok(marker) => marker,
        Err(CommandError::Redirect { .. }) => return ServerMatch::Replica,
        Err(error) if error.is_not_primary() => return ServerMatch::Replica,
        Err(_) => return ServerMatch::Unknown,
    };
    let exists = marker.exists_on(reads).await;
    marker.remove().await;
    match exists {
        Ok(true) => ServerMatch::Same,
        Ok(false) => ServerMatch::OtherPrimary,
        Err(_) => ServerMatch::Unknown,
    }
}

/// Returns the server process's random id, or `None` if, for example, the ACL forbids `INFO`.
pub(super) async fn run_id(server: &RedisConnection) -> Option<String> {
    let info = server.run(Cmd::new("INFO", ["server"])).await.ok()?;
    parse_run_id(&info.as_string()?)
}

pub(super) fn parse_run_id(info: &str) -> Option<String> {
    let id = info.lines().find_map(|line| line.strip_prefix("run_id:"))?;
    // A proxy may report all zeros, which identifies nothing.
    id.contains(|c| c != '0').then(|| id.into())
}

/// A temporary key with a random name. A connection that can see it has reached the same server.
pub(super) struct Marker<'a> {
    pub key: String,
    server: &'a RedisConnection,
}

impl<'a> Marker<'a> {
    pub async fn set(
        server: &'a RedisConnection,
        context: &RedisContext,
    ) -> Result<Self, CommandError> {
        let key = context.internal_key(format_args!("mark:{:032x}", fastrand::u128(..)));
        let set = Cmd::new("SET", [&key, "", "EX", MARKER_TTL_SECONDS]);
        server.run(set).await?;
        Ok(Self { key, server })
    }

    pub async fn exists_on(&self, other: &RedisConnection) -> Result<bool, CommandError> {
        let ttl = other.run(Cmd::new("PTTL", [self.key.as_str()])).await?;
        Ok(matches!(ttl, Value::Integer(0..)))
    }

    pub async fn remove(self) {
        let _ = self.server.run(Cmd::new("DEL", [self.key.as_str()])).await;
    }
}

/// A Cluster node's own line of `CLUSTER NODES`. Once it changes, a key that was absent on this
/// node may have been written on another.
#[derive(Debug, PartialEq)]
pub(super) struct ClusterNodeState {
    pub id: String,
    epoch: String,
    /// Slot ranges such as `0-99`, and migrations in brackets such as `[7->-NODE]`.
    slots: Vec<String>,
}

impl ClusterNodeState {
    pub async fn fetch(node: &RedisConnection) -> Result<Option<Self>, CommandError> {
        let nodes = node.run(Cmd::new("CLUSTER", ["NODES"])).await?;
        Ok(nodes.as_string().and_then(|nodes| Self::parse(&nodes)))
    }

    /// Returns `None` if the node cannot reach a majority of the primaries, because they may then
    /// replace it without its knowledge.
    pub fn parse(nodes: &str) -> Option<Self> {
        let mut own = None;
        let (mut primaries, mut reachable) = (0, 0);
        for line in nodes.lines() {
            let fields: Vec<_> = line.split(' ').collect();
            let [id, _, flags, _, _, _, epoch, _, slots @ ..] = &fields[..] else {
                continue;
            };
            let has = |flag: &str| flags.split(',').any(|name| name.starts_with(flag));
            if has("myself") {
                own = Some(Self {
                    id: id.to_string(),
                    epoch: epoch.to_string(),
                    slots: slots.iter().map(|range| range.to_string()).collect(),
                });
            }
            if has("master") && !slots.is_empty() {
                primaries += 1;
                reachable += usize::from(!has("fail"));
            }
        }
        own.filter(|_| reachable * 2 > primaries)
    }

    /// Returns how many slots the node owns, or `None` while one is migrating in or out.
    pub fn stable_slot_count(&self) -> Option<u32> {
        let count = |range: &String| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            (last.parse::<u32>().ok()? + 1).checked_sub(first.parse().ok()?)
        };
        self.slots.iter().map(count).sum()
    }

    pub fn owns_every_slot(&self) -> bool {
        self.slots == [format!("0-{}", SLOT_COUNT - 1)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(own_slots: &str, other_flags: &str) -> Option<ClusterNodeState> {
        ClusterNodeState::parse(&format!(
            "a h:1@2 myself,master - 0 17 1 connected {own_slots}\n\
             b h:3@4 {other_flags} - 0 18 2 connected 10-19\n\
             c h:5@6 {other_flags} - 0 19 3 connected 20-16383\n"
        ))
    }

    #[test]
    fn a_migration_changes_a_nodes_state() {
        let stable = state("0-9", "master").unwrap();
        assert_ne!(stable, state("0-9 [7->-b]", "master").unwrap());
    }

    #[test]
    fn a_node_in_the_minority_is_not_trusted() {
        assert_eq!(state("0-9", "master,fail?"), None);
    }
}
