//! A listener's open connections, each in a seat: counted, swept, and shed when there is no room.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::{activity::Activity, shedding::least_missed};
use crate::ops::ListenerMetrics;

pub(super) struct Seats {
    open: Mutex<Open>,
    metrics: ListenerMetrics,
}

#[derive(Default)]
struct Open {
    next_id: u64,
    by_id: BTreeMap<u64, (Arc<Activity>, AbortHandle)>,
}

impl Seats {
    pub fn new(metrics: ListenerMetrics) -> Arc<Self> {
        Arc::new(Self {
            open: Mutex::default(),
            metrics,
        })
    }

    /// `serve` must keep its [`Seat`] for as long as the connection is open.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        serve: impl FnOnce(Seat) -> F,
    ) {
        let activity = Arc::new(Activity::new());
        // Held across the spawn, so that a task on another thread cannot leave before it is listed.
        let mut open = self.open.lock();
        let id = open.next_id;
        open.next_id += 1;
        let task = tokio::spawn(serve(Seat {
            activity: activity.clone(),
            id,
            seats: self.clone(),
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
        closed.into_iter().for_each(|(_, (_, task))| task.abort());
    }

    /// False if none can be spared. `queue_since` is when newcomers began to wait.
    pub fn shed_one(&self, queue_since: Instant) -> bool {
        let (mut open, now) = (self.open.lock(), Instant::now());
        let standings = open.by_id.iter();
        let standings = standings.map(|(id, (activity, _))| (*id, activity.standing()));
        let chosen = least_missed(&standings.collect::<Vec<_>>(), queue_since, now);
        let Some((_, task)) = chosen.and_then(|id| open.by_id.remove(&id)) else {
            return false;
        };
        drop(open);
        task.abort();
        self.metrics.shed.inc();
        true
    }
}

pub(super) struct Seat {
    pub activity: Arc<Activity>,
    id: u64,
    seats: Arc<Seats>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.open.lock().by_id.remove(&self.id);
        self.seats.metrics.open.dec();
    }
}
