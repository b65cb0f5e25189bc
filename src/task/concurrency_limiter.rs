//! Limits how many calls run at once. The others wait in a last-in-first-out queue.
//!
//! A first-in-first-out queue would fail everyone under overload, because each call would start
//! just as its caller times out. The newest call is the one with the most time left.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

use super::single_flight::Callers;

pub struct ConcurrencyLimiter {
    slots: Mutex<Slots>,
    timeout: Duration,
}

/// Both lists have their oldest call first.
struct Slots {
    limit: usize,
    running: Vec<Arc<LimitedCall>>,
    waiting: Vec<Arc<LimitedCall>>,
}

struct LimitedCall {
    deadline: Instant,
    callers: Callers,
    start: Notify,
    cancel: Notify,
}

/// On drop, removes its call from the limiter and passes the slot on.
struct SlotGuard<'a> {
    slots: &'a Mutex<Slots>,
    call: &'a Arc<LimitedCall>,
}

impl ConcurrencyLimiter {
    /// A call becomes overdue once it is older than `timeout` and no caller waits for it.
    pub fn new(limit: usize, timeout: Duration) -> Self {
        let slots = Mutex::new(Slots {
            limit,
            running: Vec::new(),
            waiting: Vec::new(),
        });
        Self { slots, timeout }
    }

    /// Runs `work` when a slot is free. Returns `None` if the callers left before that, or if the
    /// work was overdue and another call needed its slot.
    pub async fn run<T>(&self, callers: Callers, work: impl Future<Output = T>) -> Option<T> {
        let call = &Arc::new(LimitedCall {
            deadline: Instant::now() + self.timeout,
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
        let cancelled = async {
            sleep_until(call.deadline).await;
            call.callers.wait_until_empty().await;
            slots.lock().start_waiting_calls();
            call.cancel.notified().await;
        };
        tokio::select! {
            biased;
            result = work => Some(result),
            () = cancelled => None,
        }
    }
}

impl Slots {
    fn add(&mut self, call: Arc<LimitedCall>) {
        self.waiting.push(call);
        self.start_waiting_calls();
    }

    fn start_waiting_calls(&mut self) {
        while let Some(newest) = self.waiting.iter().rposition(|it| !it.callers.is_empty()) {
            if self.running.len() == self.limit {
                let Some(overdue) = self.call_to_cancel() else {
                    return;
                };
                self.running.remove(overdue).cancel.notify_one();
            }
            let call = self.waiting.remove(newest);
            call.start.notify_one();
            self.running.push(call);
        }
    }

    /// Picks the newest overdue call. The oldest ones may keep a quarter of the slots, so that some
    /// of a slow server's responses still arrive and can be cached for later callers.
    fn call_to_cancel(&self) -> Option<usize> {
        let now = Instant::now();
        let is_overdue = |call: &LimitedCall| call.callers.is_empty() && call.deadline <= now;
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
            let callers = Callers::default();
            let waiting = callers.join();
            let work = async move { sleep(Duration::from_millis(millis)).await };
            let call = tokio::spawn(async move { limiter.run(callers, work).await });
            outcomes.push(tokio::spawn(async move {
                let _waiting = waiting;
                matches!(timeout_at(deadline, call).await, Ok(Ok(Some(()))))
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
