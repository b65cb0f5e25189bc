//! A listener's open connections: counted, swept, and shed when there is no room.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::activity::Activity;
use crate::ops::ListenerMetrics;

pub(super) struct Connections {
    open: Mutex<Open>,
    metrics: ListenerMetrics,
}

#[derive(Default)]
struct Open {
    next_id: u64,
    by_id: BTreeMap<u64, (Arc<Activity>, AbortHandle)>,
}

impl Connections {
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
            connections: self.clone(),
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

    /// Closes the connection that has done nothing for longest. False if none can be spared.
    pub fn shed_one(&self) -> bool {
        let (mut open, now) = (self.open.lock(), Instant::now());
        let standings = open.by_id.iter();
        let standings = standings.map(|(id, (activity, _))| (*id, activity.spare_from()));
        let chosen = least_missed(standings.collect(), now);
        let Some((_, task)) = chosen.and_then(|id| open.by_id.remove(&id)) else {
            return false;
        };
        drop(open);
        task.abort();
        self.metrics.shed.inc();
        true
    }
}

/// Among busy connections, a newcomer gets time to send its request. In a flood, where most have
/// none, the oldest goes at once, or the backlog would keep a probe waiting.
fn least_missed(standings: Vec<(u64, (Instant, bool))>, now: Instant) -> Option<u64> {
    let unused = standings.iter().filter(|(_, (_, unused))| *unused).count();
    let is_flood = unused > (standings.len() / 2).max(1);
    let spare = standings
        .into_iter()
        .filter(|&(_, (from, unused))| from <= now || (unused && is_flood));
    spare.min_by_key(|&(_, (from, _))| from).map(|(id, _)| id)
}

pub(super) struct Seat {
    pub activity: Arc<Activity>,
    id: u64,
    connections: Arc<Connections>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.connections.open.lock().by_id.remove(&self.id);
        self.connections.metrics.open.dec();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Each is the seconds until it is spare, and whether it is without a request.
    fn chosen(standings: &[(u64, bool)]) -> Option<u64> {
        let now = Instant::now();
        let dated = standings
            .iter()
            .map(|&(seconds, unused)| (now + Duration::from_secs(seconds), unused));
        least_missed((0..).zip(dated).collect(), now)
    }

    #[test]
    fn a_newcomer_among_busy_connections_is_kept() {
        assert_eq!(chosen(&[(3, false), (3, false), (1, true)]), None);
        assert_eq!(chosen(&[(1, true)]), None);
    }

    #[test]
    fn a_stalled_or_long_idle_connection_gives_way() {
        assert_eq!(chosen(&[(3, false), (0, false), (1, true)]), Some(1));
        assert_eq!(chosen(&[(3, false), (3, false), (0, true)]), Some(2));
    }

    #[test]
    fn in_a_flood_the_oldest_without_a_request_goes_at_once() {
        assert_eq!(chosen(&[(1, false), (3, true), (2, true)]), Some(2));
    }
}
