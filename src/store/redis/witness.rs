//! Shows whether two connections reach one server. An address may lead to several, in turn.

use fred::types::Value;

use super::{command::Command, context::Context, link::Link, refusal::Refusal};
use crate::store::error::Cause;

/// Outlasts any look for it, and clears up after a connection that was lost meanwhile.
const MARK_LIFE_SECONDS: &str = "60";

/// What a new connection has reached, beside the one for reads.
pub(super) enum Reached {
    Same,
    AnotherPrimary,
    /// Or a node of a Cluster that sends writes on.
    Replica,
    Unknown,
}

pub(super) async fn compare(new: &Link, reads: &Link, context: &Context) -> Reached {
    let ids = tokio::join!(run_id(new), run_id(reads));
    if ids.0.is_some() && ids.0 == ids.1 {
        return Reached::Same;
    }
    // A proxy may pass INFO to any of its servers, so only a mark can tell for certain.
    let mark = match Mark::set(new, context).await {
        Ok(mark) => mark,
        Err(Refusal::Redirect { .. }) => return Reached::Replica,
        Err(Refusal::Other(outage)) if outage.cause == Cause::NotPrimary => {
            return Reached::Replica;
        }
        Err(_) => return Reached::Unknown,
    };
    let is_seen = mark.is_seen_on(reads).await;
    mark.remove().await;
    match is_seen {
        Ok(true) => Reached::Same,
        Ok(false) => Reached::AnotherPrimary,
        Err(_) => Reached::Unknown,
    }
}

/// `None` if the server will not say, as under the least rights.
pub(super) async fn run_id(link: &Link) -> Option<String> {
    let info = link.run_one(Command::new("INFO", ["server"])).await.ok()?;
    run_id_in(&info.as_string()?)
}

pub(super) fn run_id_in(info: &str) -> Option<String> {
    let id = info.lines().find_map(|line| line.strip_prefix("run_id:"))?;
    // A proxy may give zeros.
    id.contains(|c| c != '0').then(|| id.into())
}

/// A key with a new name. Only a connection to the server that it was set on finds it.
pub(super) struct Mark<'a> {
    pub key: String,
    link: &'a Link,
}

impl<'a> Mark<'a> {
    pub async fn set(link: &'a Link, context: &Context) -> Result<Self, Refusal> {
        let key = context.own_key(format_args!("mark:{:032x}", fastrand::u128(..)));
        link.run_one(Command::new("SET", [&key, "", "EX", MARK_LIFE_SECONDS]))
            .await?;
        Ok(Self { key, link })
    }

    pub async fn is_seen_on(&self, other: &Link) -> Result<bool, Refusal> {
        let life = other
            .run_one(Command::new("PTTL", [self.key.as_str()]))
            .await?;
        Ok(matches!(life, Value::Integer(0..)))
    }

    pub async fn remove(self) {
        let _ = self
            .link
            .run_one(Command::new("DEL", [self.key.as_str()]))
            .await;
    }
}
