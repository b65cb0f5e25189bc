//! Holds a write's answer until enough replicas have it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use fred::{types::Value, util::redis_keyslot};
use tokio::sync::Mutex;

use super::{
    command::Command,
    context::Context,
    link::{Link, Reply},
    refusal::Refusal,
};
use crate::{
    record::Key,
    store::error::{Cause, Outage},
    timeouts,
};

pub(super) type Keyed<'a> = (&'a Key, Command);

/// The writes of one link. `WAIT` blocks it, so those that are done share the next one.
pub(super) struct Replication {
    pub link: Arc<Link>,
    context: Arc<Context>,
    written: AtomicU64,
    /// How many of those the replicas hold. Locked for as long as a `WAIT` is in flight.
    held: Mutex<u64>,
    /// A write that gives up closes the link under the others.
    has_given_up: AtomicBool,
}

impl Replication {
    pub fn new(link: Arc<Link>, context: Arc<Context>) -> Self {
        Self {
            link,
            context,
            written: AtomicU64::new(0),
            held: Mutex::new(0),
            has_given_up: AtomicBool::new(false),
        }
    }

    pub async fn write(&self, writes: &[&Keyed<'_>], asking: bool) -> Result<Vec<Reply>, Refusal> {
        let unsent = self.link.close_unless_defused();
        let replies = if self.context.replica_acks == 0 {
            self.send(writes, asking).await
        } else {
            let patience = timeouts::replica_acks(self.context.dialer.timeout);
            match tokio::time::timeout(patience, self.replicated(writes, asking)).await {
                Ok(Err(Refusal::Lost(_))) if self.has_given_up.load(SeqCst) => Err(self.too_few()),
                Ok(replies) => replies,
                Err(_) => {
                    self.has_given_up.store(true, SeqCst);
                    return Err(self.too_few());
                }
            }
        };
        unsent.defuse();
        replies
    }

    async fn send(&self, writes: &[&Keyed<'_>], asking: bool) -> Result<Vec<Reply>, Refusal> {
        let commands: Vec<_> = writes.iter().map(|(_, command)| command).collect();
        self.link.run_each(commands, asking).await
    }

    async fn replicated(&self, writes: &[&Keyed<'_>], asking: bool) -> Result<Vec<Reply>, Refusal> {
        let replies = self.send(writes, asking).await?;
        if replies.iter().all(Result::is_err) {
            return Ok(replies);
        }
        // WAIT covers this connection's own changes, and a DEL that found nothing made none.
        // Yet a replica may still hold the record, if the write that removed it got a 503.
        if let Some(index) = replies
            .iter()
            .position(|it| matches!(it, Ok(Value::Integer(0))))
        {
            let marker = Command::new(
                "SET",
                [&self.marker_beside(writes[index].0), "", "PX", "1000"],
            );
            match self.link.run_each([&marker], asking).await?.pop() {
                Some(Ok(_)) => {}
                Some(Err(Refusal::Redirect { .. })) | None => return Err(self.too_few()),
                Some(Err(refusal)) => return Err(refusal),
            }
        }
        let number = self.written.fetch_add(1, SeqCst) + 1;
        let mut held = self.held.lock().await;
        if *held < number {
            let covered = self.written.load(SeqCst);
            self.wait().await?;
            *held = covered;
        }
        Ok(replies)
    }

    async fn wait(&self) -> Result<(), Refusal> {
        let wanted = self.context.replica_acks;
        let millis = self.context.dialer.timeout.as_millis().to_string();
        let wait = Command::new("WAIT", [&wanted.to_string(), &millis]);
        match self.link.run_one(wait).await {
            Ok(Value::Integer(holding)) if holding >= wanted.into() => Ok(()),
            Ok(_) => Err(self.too_few()),
            Err(Refusal::Other(outage)) => Err(Refusal::Other(match outage.cause {
                Cause::Permission => Outage::new(Cause::MissingRight("+wait"), outage),
                Cause::Refused => Outage::new(Cause::Unreplicated, format_args!("WAIT: {outage}")),
                _ => outage,
            })),
            Err(refusal) => Err(refusal),
        }
    }

    /// In the key's slot, so that the same node of a Cluster takes it.
    fn marker_beside(&self, key: &Key) -> String {
        let slot = redis_keyslot(key.as_str().as_bytes());
        let tagged = |tag: &str| self.context.own_key(format_args!("ack:{{{tag}}}"));
        // A key that has braces of its own cannot be the tag. Some number then has the same slot.
        let numbered = (0..1 << 20).map(|number: u32| tagged(&number.to_string()));
        let mut markers = std::iter::once(tagged(key.as_str())).chain(numbered);
        let found = markers.find(|marker| redis_keyslot(marker.as_bytes()) == slot);
        found.unwrap_or_else(|| tagged(""))
    }

    fn too_few(&self) -> Refusal {
        let wanted = self.context.replica_acks;
        let detail = format_args!(
            "fewer replicas than SIDECAR_REPLICA_ACKS ({wanted}) took the write in time"
        );
        Outage::new(Cause::Unreplicated, detail)
            .at(self.link.address())
            .into()
    }
}
