//! Refreshes cache entries in the background before they expire, so that a caller who keeps using
//! an entry rarely waits for it.

use std::{
    collections::HashSet,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::time::{self, sleep, sleep_until};

use super::backoff::Backoff;

/// An entry is refreshed in the last fifth of its TTL. With a short TTL, that fifth often passes
/// without a use, so a use up to this much earlier also schedules the refresh.
const EARLY_USE_WINDOW: Duration = Duration::from_millis(300);
/// Thousands of refreshes may be scheduled at once, so their futures must be small. A large one
/// should put its large part in a `Box::pin`, which is allocated only when it runs.
const MAX_FUTURE_BYTES: usize = 384;

/// When a cache entry's value was requested, and how long it is valid from then.
#[derive(Clone, Copy)]
pub struct Validity {
    pub began: Instant,
    pub ttl: Duration,
}

impl Validity {
    pub fn is_valid(self, now: Instant) -> bool {
        now < self.began + self.ttl
    }

    /// Whether a use of the entry at `now` should schedule a refresh.
    pub fn is_due_for_refresh(self, now: Instant) -> bool {
        now + EARLY_USE_WINDOW.min(self.ttl / 3) >= self.refresh_at()
    }

    /// Refreshing at 80% of the TTL makes at most 25% more calls than reloading at expiry would.
    fn refresh_at(self) -> Instant {
        self.began + (self.ttl - self.ttl / 5)
    }
}

#[derive(Clone, Default)]
pub struct RefreshCounts {
    pub done: Counter,
    pub failed: Counter,
    /// Counts the entries that expired before their refresh could start.
    pub skipped: Counter,
}

/// Runs at most one refresh per key, and pauses all refreshes while they fail.
pub struct Refresher<K> {
    state: Mutex<RefresherState<K>>,
    max_scheduled: usize,
    counts: RefreshCounts,
}

struct RefresherState<K> {
    scheduled: HashSet<K>,
    backoff: Backoff,
    paused_until: time::Instant,
}

impl<K: Clone + Eq + Hash + Send + 'static> Refresher<K> {
    pub fn new(max_scheduled: usize, counts: RefreshCounts) -> Arc<Self> {
        let state = RefresherState {
            scheduled: HashSet::new(),
            backoff: Backoff::new(Duration::from_secs(1), Duration::from_secs(30)),
            paused_until: time::Instant::now(),
        };
        Arc::new(Self {
            state: Mutex::new(state),
            max_scheduled,
            counts,
        })
    }

    /// Schedules a refresh of `key`, unless it has one or too many are scheduled.
    ///
    /// `prepare` returns `(has_capacity, refresh)`. `refresh` starts once `has_capacity` returns
    /// true, and returns whether it succeeded.
    pub fn schedule<S, F>(
        self: &Arc<Self>,
        key: &K,
        validity: Validity,
        prepare: impl FnOnce() -> (S, F),
    ) where
        S: Fn() -> bool + Send + 'static,
        F: Future<Output = bool> + Send + 'static,
    {
        const { assert!(size_of::<F>() <= MAX_FUTURE_BYTES) };
        let mut state = self.state.lock();
        if state.scheduled.len() >= self.max_scheduled || state.scheduled.contains(key) {
            return;
        }
        state.scheduled.insert(key.clone());
        drop(state);
        let this = self.clone();
        let key = key.clone();
        let (has_capacity, refresh) = prepare();
        tokio::spawn(async move {
            sleep_until(validity.refresh_at().into()).await;
            loop {
                let now = time::Instant::now();
                if !validity.is_valid(now.into_std()) {
                    this.counts.skipped.inc();
                    break;
                }
                if now >= this.state.lock().paused_until && has_capacity() {
                    this.record_outcome(refresh.await);
                    break;
                }
                let poll_interval = validity.ttl / 50;
                sleep(poll_interval).await;
            }
            this.state.lock().scheduled.remove(&key);
        });
    }

    fn record_outcome(&self, succeeded: bool) {
        if succeeded {
            self.counts.done.inc();
        } else {
            self.counts.failed.inc();
        }
        let mut state = self.state.lock();
        let now = time::Instant::now();
        // Concurrent calls fail for the same reason, so only the first failure extends the pause.
        if now < state.paused_until {
            return;
        }
        if succeeded {
            state.backoff.reset();
        } else {
            state.paused_until = now + state.backoff.next_pause();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[derive(Clone)]
    struct Fixture {
        refresher: Arc<Refresher<u32>>,
        is_busy: Arc<AtomicBool>,
        /// When each refresh ran, in milliseconds since `began`.
        calls: Arc<Mutex<Vec<u128>>>,
        began: time::Instant,
    }

    impl Fixture {
        fn new() -> Self {
            Self {
                refresher: Refresher::new(3, RefreshCounts::default()),
                is_busy: Arc::default(),
                calls: Arc::default(),
                began: time::Instant::now(),
            }
        }

        /// Schedules the refresh of a new entry with a TTL of one second.
        fn schedule(&self, key: u32, succeeds: bool) {
            let began = time::Instant::now().into_std();
            let this = self.clone();
            let is_busy = self.is_busy.clone();
            let call = async move {
                this.calls.lock().push(this.began.elapsed().as_millis());
                succeeds
            };
            let validity = Validity { began, ttl: SECOND };
            self.refresher
                .schedule(&key, validity, || (move || !is_busy.load(Relaxed), call));
        }
    }

    #[test]
    fn a_refresh_is_due_shortly_before_the_last_fifth_of_the_ttl() {
        let began = Instant::now();
        for (ttl, due_millis) in [(1, 500), (2, 1300), (60, 47_700)] {
            let ttl = SECOND * ttl;
            let validity = Validity { began, ttl };
            let due = began + Duration::from_millis(due_millis);
            assert!(validity.is_due_for_refresh(due));
            assert!(!validity.is_due_for_refresh(due - Duration::from_millis(1)));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn each_key_is_refreshed_once_and_the_number_scheduled_is_limited() {
        let fixture = Fixture::new();
        for key in [1, 1, 2, 3, 4] {
            fixture.schedule(key, true);
        }
        sleep(SECOND * 10).await;
        assert_eq!(*fixture.calls.lock(), [800; 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_refresh_waits_for_a_busy_dependency_until_the_entry_expires() {
        let fixture = Fixture::new();
        fixture.is_busy.store(true, Relaxed);
        fixture.schedule(1, true);
        sleep(Duration::from_millis(200)).await;
        fixture.schedule(2, true);
        sleep(Duration::from_millis(890)).await;
        fixture.is_busy.store(false, Relaxed);
        sleep(SECOND * 10).await;
        assert_eq!(*fixture.calls.lock(), [1100]);
        assert_eq!(fixture.refresher.counts.skipped.get(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn refreshes_back_off_while_they_fail_and_resume_after_a_success() {
        let fixture = Fixture::new();
        for (succeeds, calls_in_two_minutes) in [(false, 6..=14), (true, 60..=80), (true, 80..=80)]
        {
            for _ in 0..80 {
                fixture.schedule(1, succeeds);
                sleep(SECOND * 3 / 2).await;
            }
            let calls = std::mem::take(&mut *fixture.calls.lock()).len();
            assert!(calls_in_two_minutes.contains(&calls), "{calls}");
        }
    }
}
