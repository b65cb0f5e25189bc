//! The connection for one primary's writes. No read waits behind one that is paused or unreplicated.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::Mutex;

use super::{
    context::Context,
    link::{Link, Reply},
    refusal::Refusal,
    replicas::{Keyed, Replication},
    witness::{self, Reached},
};
use crate::store::error::{Cause, Outage};

/// It has no heartbeat, so it is closed before anything on the way can drop it in silence.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// To find the server that is read, at an address that leads to several.
const MAX_CONNECTS: usize = 8;

pub(super) struct Writer {
    reads: Arc<Link>,
    context: Arc<Context>,
    /// Opened by the first write, with the time of the latest.
    open: Mutex<Option<(Arc<Replication>, Instant)>>,
}

impl Writer {
    pub fn new(reads: Arc<Link>, context: Arc<Context>) -> Self {
        Self {
            reads,
            context,
            open: Mutex::default(),
        }
    }

    /// Ends with the reads, as their server may then be a primary no more.
    pub async fn write(&self, writes: &[&Keyed<'_>], asking: bool) -> Result<Vec<Reply>, Refusal> {
        let write = async { self.way().await?.write(writes, asking).await };
        let replies = tokio::select! {
            biased;
            outage = self.reads.closed() => Err(Refusal::Lost(outage)),
            replies = write => replies,
        };
        let is_demoted = |reply: &Reply| matches!(reply, Err(Refusal::Other(it)) if it.cause == Cause::NotPrimary);
        if replies.iter().flatten().any(is_demoted) {
            self.reads.close();
        }
        replies
    }

    pub async fn link(&self) -> Result<Arc<Link>, Outage> {
        Ok(self.way().await?.link.clone())
    }

    /// A write that is still on it keeps it open to its end.
    pub fn close_if_idle(&self) {
        if let Ok(mut open) = self.open.try_lock() {
            open.take_if(|(_, used)| used.elapsed() > IDLE_TIMEOUT);
        }
    }

    async fn way(&self) -> Result<Arc<Replication>, Outage> {
        let over = |link| Arc::new(Replication::new(link, self.context.clone()));
        let mut open = self.open.lock().await;
        let way = match open.take() {
            Some((way, _)) if !way.link.is_closed() => way,
            _ => match self.connect().await? {
                Some(link) => over(link),
                // Reads then wait behind this write, but they see it.
                None => return Ok(over(self.reads.clone())),
            },
        };
        *open = Some((way.clone(), Instant::now()));
        Ok(way)
    }

    /// `None` if no new connection can be shown to reach the server that is read.
    pub async fn connect(&self) -> Result<Option<Arc<Link>>, Outage> {
        // Kept open, or a balancer that counts connections would choose the same server again.
        let (mut others, mut is_repointed) = (Vec::new(), false);
        for _ in 0..MAX_CONNECTS {
            let link = self
                .context
                .dialer
                .connect_again(&self.reads.target)
                .await?;
            // A Cluster's node takes a write only if the key is its own.
            if self.context.is_cluster {
                return Ok(Some(link));
            }
            match witness::compare(&link, &self.reads, &self.context).await {
                Reached::Same => return Ok(Some(link)),
                Reached::Unknown => return Ok(None),
                Reached::Replica => {}
                Reached::AnotherPrimary => is_repointed = true,
            }
            others.push(link);
        }
        if !is_repointed {
            return Ok(None);
        }
        // The reads must follow.
        self.reads.close();
        let detail = "new connections reach another server than the one that is read";
        Err(Outage::new(Cause::Unreachable, detail).at(self.reads.address()))
    }
}
