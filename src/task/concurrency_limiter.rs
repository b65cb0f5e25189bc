//! Limits how many calls run at once, and gives each free slot to a call that can still finish in
//! time.
//!
//! The queue is first-in-first-out while it is short, and last-in-first-out under overload. The
//! first alone would fail everyone under overload, because each call would start just as its caller
//! times out. The second alone would starve a burst for as long as newer calls keep arriving.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

use super::single_flight::Callers;

/// This many of the latest successful calls predict how long the next will take.
const DURATION_SAMPLES: usize = 16;

pub struct ConcurrencyLimiter {
    slots: Mutex<Slots>,
    timeout: Duration,
}

struct Slots {
    limit: usize,
    /// This and `waiting` have their oldest call first.
    running: Vec<Arc<LimitedCall>>,
    waiting: Vec<Arc<LimitedCall>>,
    recent_durations: VecDeque<Duration>,
}

struct LimitedCall {
    queued: Instant,
    timeout: Duration,
    callers: Callers,
    start: Notify,
    cancel: Notify,
}

impl LimitedCall {
    /// Returns the latest time at which one of its callers can still be waiting.
    fn deadline(&self) -> Instant {
        self.callers.last_joined() + self.timeout
    }
}

/// On drop, removes its call from the limiter and passes the slot on.
struct SlotGuard<'a> {
    slots: &'a Mutex<Slots>,
    call: &'a Arc<LimitedCall>,
}

impl ConcurrencyLimiter {
    /// `timeout` is how long each caller waits. A call that is past that for all of them is overdue.
    pub fn new(limit: usize, timeout: Duration) -> Self {
        let slots = Mutex::new(Slots {
            limit,
            running: Vec::new(),
            waiting: Vec::new(),
            recent_durations: VecDeque::new(),
        });
        Self { slots, timeout }
    }

    /// Runs `work` when a slot is free. Returns `None` if the callers left before that, or if the
    /// work was overdue and another call needed its slot.
    pub async fn run<T, E>(
        &self,
        callers: Callers,
        work: impl Future<Output = Result<T, E>>,
    ) -> Option<Result<T, E>> {
        let call = &Arc::new(LimitedCall {
            queued: Instant::now(),
            timeout: self.timeout,
            callers,
            start: Notify::new(),
            cancel: Notify::new(),
        });
        let slots = &self.slots;
        let _guard = SlotGuard { slots, call };
        slots.lock().add(call.clone());
        tokio::select! {
            biased;
            () = call.callers.wait_until_empty() => return None,
            () = call.start.notified() => {}
        }
        let started = Instant::now();
        let cancelled = async {
            sleep_until(call.deadline()).await;
            call.callers.wait_until_empty().await;
            slots.lock().start_waiting_calls();
            call.cancel.notified().await;
        };
        let result = tokio::select! {
            biased;
            result = work => result,
            () = cancelled => return None,
        };
        if result.is_ok() {
            let durations = &mut slots.lock().recent_durations;
            durations.truncate(DURATION_SAMPLES - 1);
            durations.push_front(started.elapsed());
        }
        Some(result)
    }
}

impl Slots {
    fn add(&mut self, call: Arc<LimitedCall>) {
        // A free slot is used however slow calls have been, so that a recovery is noticed.
        if self.running.len() < self.limit {
            self.start(call);
        } else {
            self.waiting.push(call);
            self.start_waiting_calls();
        }
    }

    fn start(&mut self, call: Arc<LimitedCall>) {
        call.start.notify_one();
        self.running.push(call);
    }

    fn start_waiting_calls(&mut self) {
        while let Some(next) = self.call_to_start() {
            if self.running.len() == self.limit {
                let Some(overdue) = self.call_to_cancel() else {
                    return;
                };
                self.running.remove(overdue).cancel.notify_one();
            }
            let call = self.waiting.remove(next);
            self.start(call);
        }
    }

    /// Picks the oldest call that has ample time left, or else the newest if it can still finish.
    fn call_to_start(&self) -> Option<usize> {
        let now = Instant::now();
        let fastest = self
            .recent_durations
            .iter()
            .min()
            .copied()
            .unwrap_or_default();
        let slowest = self
            .recent_durations
            .iter()
            .max()
            .copied()
            .unwrap_or_default();
        let has_callers = |call: &Arc<LimitedCall>| !call.callers.is_empty();
        // Such a call could wait as long again as it has, and still finish.
        let has_ample_time = |call: &Arc<LimitedCall>| {
            has_callers(call) && call.deadline() - now > slowest + (now - call.queued)
        };
        if let Some(oldest) = self.waiting.iter().position(has_ample_time) {
            return Some(oldest);
        }
        let newest = self.waiting.iter().rposition(has_callers)?;
        let can_finish = self.waiting[newest].deadline() - now > fastest;
        // If nothing useful is running, one call tests whether the server has become faster.
        (can_finish || !self.running.iter().any(has_callers)).then_some(newest)
    }

    /// Picks the newest overdue call. The oldest ones may keep a quarter of the slots, so that some
    /// of a slow server's responses still arrive and can be cached for later callers.
    fn call_to_cancel(&self) -> Option<usize> {
        let now = Instant::now();
        let is_overdue = |call: &LimitedCall| call.callers.is_empty() && call.deadline() <= now;
        let overdue = (0..self.running.len()).filter(|&index| is_overdue(&self.running[index]));
        overdue.skip(self.limit / 4).last()
    }
}

impl Drop for SlotGuard<'_> {
    fn drop(&mut self) {
        let mut slots = self.slots.lock();
        slots.running.retain(|call| !Arc::ptr_eq(call, self.call));
        slots.waiting.retain(|call| !Arc::ptr_eq(call, self.call));
        slots.start_waiting_calls();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout_at};

    use super::*;

    const TIMEOUT: Duration = Duration::from_millis(1950);

    fn limiter() -> Arc<ConcurrencyLimiter> {
        Arc::new(ConcurrencyLimiter::new(64, TIMEOUT))
    }

    /// Starts `count` calls, `gap` apart, that each take `millis`. The returned future counts
    /// those that finished within the timeout.
    async fn start_calls(
        limiter: &Arc<ConcurrencyLimiter>,
        count: usize,
        gap: Duration,
        millis: u64,
    ) -> impl Future<Output = usize> + use<> {
        let first = Instant::now();
        let mut outcomes = Vec::new();
        for number in 1..=count {
            let limiter = limiter.clone();
            let deadline = Instant::now() + TIMEOUT;
            let callers = Callers::new();
            let waiting = callers.join();
            let work = async move {
                sleep(Duration::from_millis(millis)).await;
                Ok::<_, ()>(())
            };
            let call = tokio::spawn(async move { limiter.run(callers, work).await });
            outcomes.push(tokio::spawn(async move {
                let _waiting = waiting;
                matches!(timeout_at(deadline, call).await, Ok(Ok(Some(_))))
            }));
            sleep_until(first + gap * number as u32).await;
        }
        async {
            let outcomes = futures_util::future::join_all(outcomes).await;
            outcomes.into_iter().flatten().filter(|&it| it).count()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn under_overload_only_the_calls_beyond_capacity_fail() {
        for (rate, millis) in [(70, 1500), (300, 1500), (70, 1900), (500, 200)] {
            let gap = Duration::from_secs(1) / rate;
            let calls = start_calls(&limiter(), rate as usize * 15, gap, millis).await;
            let finished = calls.await;
            let capacity = 15 * 64 * 1000 / millis as usize;
            assert!(
                finished * 100 >= capacity * 97,
                "{rate}/s: {finished} of {capacity}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_that_fits_in_the_timeout_loses_no_call() {
        let calls = start_calls(&limiter(), 512, Duration::ZERO, 230).await;
        assert_eq!(calls.await, 512);
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_during_a_steady_load_below_capacity_loses_no_call() {
        let limiter = limiter();
        let gap = Duration::from_secs(1) / 115;
        let before = start_calls(&limiter, 115, gap, 500).await;
        let burst = start_calls(&limiter, 80, Duration::ZERO, 500).await;
        let after = start_calls(&limiter, 460, gap, 500).await;
        assert_eq!([before.await, burst.await, after.await], [115, 80, 460]);
    }

    #[tokio::test(start_paused = true)]
    async fn calls_succeed_again_once_the_server_is_fast_again() {
        for millis in [1500, 8000, 3_600_000] {
            let limiter = limiter();
            let gap = Duration::from_secs(1) / 70;
            let _slow = start_calls(&limiter, 70 * 17, gap, millis).await;
            let _while_the_slow_ones_end = start_calls(&limiter, 70 * 2, gap, 20).await;
            let calls = start_calls(&limiter, 70, gap, 20).await;
            assert_eq!(calls.await, 70, "after {millis} ms");
        }
    }
}
