//! Warns if a Redis that can lose keys holds overrides. A lost record denies its user, but a lost
//! suspension lets them in.

use std::{sync::Arc, time::Duration};

use fred::types::Value;

use crate::{
    commands::report::Report,
    config::Address,
    record::KeyPrefix,
    store::{
        Cause, Outage,
        redis::{self, Cmd, RedisConnection},
    },
    timeouts,
};

const ADVICE: &str = "A store that loses an override lifts it, even if it is a suspension. Set \
    maxmemory-policy to noeviction, and appendonly to yes on a disk that outlasts the server, or use \
    DynamoDB. Keep a recent `users export`, to restore them from.";

/// A setting is `None` if the server does not reveal it.
pub struct Primary {
    pub address: Address,
    pub server: Arc<RedisConnection>,
    pub evicts: Option<bool>,
    /// Snapshots do not count, because they lack the latest writes.
    pub has_aof: Option<bool>,
}

impl Primary {
    fn risk(&self) -> Option<String> {
        let risk = match (self.evicts, self.has_aof) {
            (Some(true), Some(false)) => "evicts keys, and does not save each write to a disk",
            (Some(true), _) => "evicts keys",
            (_, Some(false)) => "does not save each write to a disk",
            (None, _) | (_, None) => "does not say whether it evicts keys or has a disk",
            (Some(false), Some(true)) => return None,
        };
        Some(format!("{} {risk}", self.address))
    }
}

/// `is_marked` says that the partition on the command line has had overrides. That is all that an
/// account without `+scan` can find out.
pub async fn check(
    primaries: &[Primary],
    prefix: &KeyPrefix,
    is_marked: bool,
    timeout: Duration,
    report: &mut Report,
) {
    // Overrides depend on their partition's marker, so a risk on any primary is a risk to them all.
    let risks: Vec<_> = primaries.iter().filter_map(Primary::risk).collect();
    if risks.is_empty() {
        return;
    }
    let risks = risks.join("; ");
    let found = tokio::time::timeout(timeouts::store_check(timeout), has_any(primaries, prefix));
    let timed_out = |_| Err(Outage::new(Cause::Other, "SCAN did not finish in time"));
    let finding = match found.await.unwrap_or_else(timed_out) {
        Ok(false) => return,
        Ok(true) => format!("the store holds overrides, and {risks}"),
        Err(_) if is_marked => format!("this partition has had overrides, and {risks}"),
        Err(outage) => format!(
            "{risks}, and check cannot tell whether it holds overrides, for which it needs +scan or \
            --partition: {outage}"
        ),
    };
    report.warn("overrides", finding, ADVICE);
}

async fn has_any(primaries: &[Primary], prefix: &KeyPrefix) -> Result<bool, Outage> {
    let pattern = redis::prefix_pattern(&format!("{}:overrides:", prefix.as_str()));
    for Primary { server, .. } in primaries {
        let mut cursor = "0".to_owned();
        loop {
            let scan = Cmd::new("SCAN", [&cursor, "MATCH", &pattern, "COUNT", "1000"]);
            let reply = server.run(scan).await?.into_array();
            let Ok([next, Value::Array(keys)]) = <[Value; 2]>::try_from(reply) else {
                return Err(Outage::new(Cause::Other, "the reply to SCAN is malformed"));
            };
            if !keys.is_empty() {
                return Ok(true);
            }
            match next.as_string().filter(|next| next != "0") {
                Some(next) => cursor = next,
                None => break,
            }
        }
    }
    Ok(false)
}
