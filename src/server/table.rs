//! The table of a listener's open connections, through which they are counted and closed.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::{activity::Activity, shedding};
use crate::ops::ListenerMetrics;

pub(super) struct ConnectionTable {
    open: Mutex<OpenConnections>,
    metrics: ListenerMetrics,
}

#[derive(Default)]
struct OpenConnections {
    next_id: u64,
    by_id: BTreeMap<u64, (Arc<Activity>, AbortHandle)>,
}

impl ConnectionTable {
    pub fn new(metrics: ListenerMetrics) -> Arc<Self> {
        Arc::new(Self {
            open: Mutex::default(),
            metrics,
        })
    }

    /// Runs a connection as a task. `serve` must keep its guard until the connection is closed.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        serve: impl FnOnce(ConnectionGuard) -> F,
    ) {
        let activity = Arc::new(Activity::new());
        // The lock is held across the spawn, so that the task cannot end before it is listed.
        let mut open = self.open.lock();
        let id = open.next_id;
        open.next_id += 1;
        let task = tokio::spawn(serve(ConnectionGuard {
            activity: activity.clone(),
            id,
            table: self.clone(),
        }));
        open.by_id.insert(id, (activity, task.abort_handle()));
        self.metrics.open.inc();
    }

    pub fn count(&self) -> usize {
        self.open.lock().by_id.len()
    }

    pub fn close_where(&self, should_close: impl Fn(&Activity) -> bool) {
        let mut open = self.open.lock();
        let closed: Vec<_> = open
            .by_id
            .extract_if(.., |_, (activity, _)| should_close(activity))
            .collect();
        drop(open);
        for (_, (_, task)) in closed {
            task.abort();
        }
    }

    /// Closes one connection so that a new one can be served, or returns false if none may be
    /// closed yet. `queued_since` is when new connections began to wait.
    pub fn shed_one(&self, queued_since: Instant) -> bool {
        let mut open = self.open.lock();
        let now = Instant::now();
        let candidates: Vec<_> = open
            .by_id
            .iter()
            .map(|(id, (activity, _))| activity.shedding_candidate(*id))
            .collect();
        let chosen = shedding::choose(&candidates, queued_since, now);
        let Some((_, task)) = chosen.and_then(|id| open.by_id.remove(&id)) else {
            return false;
        };
        drop(open);
        task.abort();
        self.metrics.shed.inc();
        true
    }
}

/// Removes its connection from the table when it is dropped.
pub(super) struct ConnectionGuard {
    pub activity: Arc<Activity>,
    id: u64,
    table: Arc<ConnectionTable>,
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.table.open.lock().by_id.remove(&self.id);
        self.table.metrics.open.dec();
    }
}
