//! Reads a cached entry again before it ends, so that a caller who keeps using it never waits.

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

/// The last fifth of a short ttl often passes with no use, so one this much earlier counts too.
const NOTICE: Duration = Duration::from_millis(300);
/// Thousands may be booked at once, so a call boxes its work when it starts.
const MAX_CALL_BYTES: usize = 384;

/// When an entry was asked for, and how long it is good from then.
#[derive(Clone, Copy)]
pub struct Validity {
    pub began: Instant,
    pub ttl: Duration,
}

impl Validity {
    pub fn is_valid(self, now: Instant) -> bool {
        now < self.began + self.ttl
    }

    /// Whether a use at this time calls for a renewal.
    pub fn is_due_for_refresh(self, now: Instant) -> bool {
        now + NOTICE.min(self.ttl / 3) >= self.renewal()
    }

    /// No sooner, so that renewal adds at most a quarter to the reads of an entry in steady use.
    fn renewal(self) -> Instant {
        self.began + (self.ttl - self.ttl / 5)
    }
}

#[derive(Clone, Default)]
pub struct RefreshCounts {
    pub done: Counter,
    pub failed: Counter,
    pub skipped: Counter,
}

pub struct Refresher<K> {
    state: Mutex<State<K>>,
    most_booked: usize,
    counts: RefreshCounts,
}

struct State<K> {
    booked: HashSet<K>,
    backoff: Backoff,
    paused_until: time::Instant,
}

impl<K: Clone + Eq + Hash + Send + 'static> Refresher<K> {
    pub fn new(most_booked: usize, counts: RefreshCounts) -> Arc<Self> {
        let state = State {
            booked: HashSet::new(),
            backoff: Backoff::new(Duration::from_secs(1), Duration::from_secs(30)),
            paused_until: time::Instant::now(),
        };
        Arc::new(Self {
            state: Mutex::new(state),
            most_booked,
            counts,
        })
    }

    /// Books one renewal of the entry. `prepare` gives a test of whether the dependency can spare a
    /// call, and that call, which says whether the dependency answered.
    pub fn schedule<S, F>(
        self: &Arc<Self>,
        key: &K,
        validity: Validity,
        prepare: impl FnOnce() -> (S, F),
    ) where
        S: Fn() -> bool + Send + 'static,
        F: Future<Output = bool> + Send + 'static,
    {
        const { assert!(size_of::<F>() <= MAX_CALL_BYTES) };
        let mut state = self.state.lock();
        if state.booked.len() >= self.most_booked || state.booked.contains(key) {
            return;
        }
        state.booked.insert(key.clone());
        drop(state);
        let (this, key, (can_spare, renew)) = (self.clone(), key.clone(), prepare());
        tokio::spawn(async move {
            sleep_until(validity.renewal().into()).await;
            loop {
                let now = time::Instant::now();
                if !validity.is_valid(now.into_std()) {
                    this.counts.skipped.inc();
                    break;
                }
                if now >= this.state.lock().paused_until && can_spare() {
                    break this.note(renew.await);
                }
                sleep(validity.ttl / 50).await;
            }
            this.state.lock().booked.remove(&key);
        });
    }

    fn note(&self, was_answered: bool) {
        let (mut state, now) = (self.state.lock(), time::Instant::now());
        if was_answered {
            self.counts.done.inc();
        } else {
            self.counts.failed.inc();
        }
        // Calls that were under way together tell of one trouble.
        match was_answered {
            _ if now < state.paused_until => {}
            true => state.backoff.reset(),
            false => state.paused_until = now + state.backoff.next_pause(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[derive(Clone)]
    struct Bench {
        renewals: Arc<Refresher<u32>>,
        is_busy: Arc<AtomicBool>,
        /// Each call's time, in milliseconds.
        calls: Arc<Mutex<Vec<u128>>>,
        began: time::Instant,
    }

    impl Bench {
        fn new() -> Self {
            Self {
                renewals: Refresher::new(3, RefreshCounts::default()),
                is_busy: Arc::default(),
                calls: Arc::default(),
                began: time::Instant::now(),
            }
        }

        /// For an entry that has a second to live.
        fn book(&self, key: u32, is_answered: bool) {
            let (began, this) = (time::Instant::now().into_std(), self.clone());
            let is_busy = self.is_busy.clone();
            let call = async move {
                this.calls.lock().push(this.began.elapsed().as_millis());
                is_answered
            };
            let validity = Validity { began, ttl: SECOND };
            self.renewals
                .schedule(&key, validity, || (move || !is_busy.load(Relaxed), call));
        }
    }

    #[test]
    fn a_use_is_late_from_a_little_before_the_last_fifth() {
        let began = Instant::now();
        for (ttl, late_from) in [(1, 500), (2, 1300), (60, 47_700)] {
            let (validity, at) = (
                Validity {
                    began,
                    ttl: SECOND * ttl,
                },
                began + Duration::from_millis(late_from),
            );
            assert!(
                validity.is_due_for_refresh(at)
                    && !validity.is_due_for_refresh(at - Duration::from_millis(1))
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn each_entry_is_renewed_once_and_only_so_many_are_booked() {
        let bench = Bench::new();
        for key in [1, 1, 2, 3, 4] {
            bench.book(key, true);
        }
        sleep(SECOND * 10).await;
        assert_eq!(*bench.calls.lock(), [800; 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn it_waits_for_a_busy_dependency_but_not_past_the_entrys_end() {
        let bench = Bench::new();
        bench.is_busy.store(true, Relaxed);
        bench.book(1, true);
        sleep(Duration::from_millis(200)).await;
        bench.book(2, true);
        sleep(Duration::from_millis(890)).await;
        bench.is_busy.store(false, Relaxed);
        sleep(SECOND * 10).await;
        assert_eq!(*bench.calls.lock(), [1100]);
        assert_eq!(bench.renewals.counts.skipped.get(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn it_backs_off_while_calls_fail_and_returns_when_one_works() {
        let bench = Bench::new();
        for (is_answered, calls_in_two_minutes) in
            [(false, 6..=14), (true, 60..=80), (true, 80..=80)]
        {
            for _ in 0..80 {
                bench.book(1, is_answered);
                sleep(SECOND * 3 / 2).await;
            }
            let calls = std::mem::take(&mut *bench.calls.lock()).len();
            assert!(calls_in_two_minutes.contains(&calls), "{calls}");
        }
    }
}
