//! Limits the calls that run at once, and gives each turn to a call that can still be of use.
//!
//! A plain queue fails everyone under overload: each call starts just as its caller gives up.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use super::demand::Demand;

/// How many of the latest successes say how long a call takes.
const SAMPLES: usize = 16;

pub struct ConcurrencyLimiter(Mutex<Line>);

struct Line {
    at_once: usize,
    /// Both have the oldest first.
    running: Vec<Arc<Call>>,
    waiting: Vec<Arc<Call>>,
    durations: VecDeque<Duration>,
    latest_success: Option<Instant>,
}

struct Call {
    arrived: Instant,
    demand: Demand,
    start: Notify,
    stop: Notify,
}

/// A call's place in the line, which it leaves on drop.
struct Place<'a>(&'a ConcurrencyLimiter, Arc<Call>);

impl ConcurrencyLimiter {
    pub fn new(at_once: usize) -> Self {
        Self(Mutex::new(Line {
            at_once,
            running: Vec::new(),
            waiting: Vec::new(),
            durations: VecDeque::new(),
            latest_success: None,
        }))
    }

    /// `None` if its callers left before its turn came, or it was overdue and its turn was needed.
    pub async fn run<T, E>(
        &self,
        demand: Demand,
        work: impl Future<Output = Result<T, E>>,
    ) -> Option<Result<T, E>> {
        let place = Place(self, self.0.lock().enter(demand));
        let call = &place.1;
        tokio::select! {
            biased;
            () = call.demand.ended() => return None,
            () = call.start.notified() => {}
        }
        let began = Instant::now();
        let stopped = async {
            tokio::time::sleep_until(call.demand.deadline()).await;
            call.demand.ended().await;
            self.0.lock().advance();
            call.stop.notified().await;
        };
        let result = tokio::select! {
            biased;
            result = work => result,
            () = stopped => return None,
        };
        if result.is_ok() {
            self.0.lock().record_success(began.elapsed());
        }
        Some(result)
    }

    pub fn has_succeeded_since(&self, time: std::time::Instant) -> bool {
        self.0.lock().latest_success >= Some(time.into())
    }
}

impl Line {
    fn enter(&mut self, demand: Demand) -> Arc<Call> {
        let call = Arc::new(Call {
            arrived: Instant::now(),
            demand,
            start: Notify::new(),
            stop: Notify::new(),
        });
        // A free turn is taken however slow calls have been. That is how a recovery is noticed.
        if self.running.len() < self.at_once {
            self.start(call.clone());
        } else {
            self.waiting.push(call.clone());
            self.advance();
        }
        call
    }

    fn start(&mut self, call: Arc<Call>) {
        call.start.notify_one();
        self.running.push(call);
    }

    fn advance(&mut self) {
        let now = Instant::now();
        while let Some(next) = self.next_to_start(now) {
            if self.running.len() == self.at_once {
                let Some(overdue) = self.next_to_stop(now) else {
                    return;
                };
                self.running.remove(overdue).stop.notify_one();
            }
            let call = self.waiting.remove(next);
            self.start(call);
        }
    }

    /// The oldest that has used under half of the time that it can spare. Failing that, the newest.
    fn next_to_start(&self, now: Instant) -> Option<usize> {
        let is_wanted = |call: &Arc<Call>| !call.demand.has_ended();
        let newest = self.waiting.iter().rposition(is_wanted)?;
        let time_left = |call: &Call| call.demand.deadline() - now;
        let quickest = self.durations.iter().min().copied().unwrap_or_default();
        let slowest = self.durations.iter().max().copied().unwrap_or_default();
        let is_at_ease =
            |call: &Arc<Call>| is_wanted(call) && time_left(call) > slowest + (now - call.arrived);
        self.waiting.iter().position(is_at_ease).or_else(|| {
            // With nothing useful running, one call finds out whether the durations still hold.
            let has_a_chance = time_left(&self.waiting[newest]) > quickest;
            (has_a_chance || !self.running.iter().any(is_wanted)).then_some(newest)
        })
    }

    /// The oldest overdue calls run on, so that a slow server's answers still serve the next callers.
    fn next_to_stop(&self, now: Instant) -> Option<usize> {
        let is_overdue = |call: &Call| call.demand.has_ended() && call.demand.deadline() <= now;
        let overdue = (0..self.running.len()).filter(|&at| is_overdue(&self.running[at]));
        overdue.skip(self.at_once / 4).last()
    }

    fn record_success(&mut self, duration: Duration) {
        self.durations.truncate(SAMPLES - 1);
        self.durations.push_front(duration);
        self.latest_success = Some(Instant::now());
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut line = self.0.0.lock();
        line.running.retain(|call| !Arc::ptr_eq(call, &self.1));
        line.waiting.retain(|call| !Arc::ptr_eq(call, &self.1));
        line.advance();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout_at};

    use super::*;

    const PATIENCE: Duration = Duration::from_millis(1950);

    /// Starts `count` calls, `gap` apart, that each take `millis`. Their sum is those answered in time.
    async fn offer(
        turns: &Arc<ConcurrencyLimiter>,
        count: usize,
        gap: Duration,
        millis: u64,
    ) -> impl Future<Output = usize> + use<> {
        let (mut callers, first) = (Vec::new(), Instant::now());
        for number in 1..=count {
            let (turns, deadline) = (turns.clone(), Instant::now() + PATIENCE);
            let (demand, interest) = Demand::until(deadline);
            let work = async move {
                sleep(Duration::from_millis(millis)).await;
                Ok::<_, ()>(())
            };
            let call = tokio::spawn(async move { turns.run(demand, work).await });
            callers.push(tokio::spawn(async move {
                let _waiting = interest;
                matches!(timeout_at(deadline, call).await, Ok(Ok(Some(_))))
            }));
            tokio::time::sleep_until(first + gap * number as u32).await;
        }
        async {
            let answered = futures_util::future::join_all(callers).await;
            answered.into_iter().flatten().filter(|&it| it).count()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn overload_costs_only_the_excess() {
        for (rate, millis) in [(70, 1500), (300, 1500), (70, 1900), (500, 200)] {
            let (turns, gap) = (
                Arc::new(ConcurrencyLimiter::new(64)),
                Duration::from_secs(1) / rate,
            );
            let answered = offer(&turns, rate as usize * 15, gap, millis).await.await;
            let capacity = 15 * 64 * 1000 / millis as usize;
            assert!(
                answered * 100 >= capacity * 97,
                "{rate}/s: {answered} of {capacity}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_that_fits_in_the_time_loses_nothing() {
        let turns = Arc::new(ConcurrencyLimiter::new(64));
        assert_eq!(offer(&turns, 512, Duration::ZERO, 230).await.await, 512);
    }

    #[tokio::test(start_paused = true)]
    async fn overload_ends_when_its_cause_does() {
        for millis in [1500, 8000, 3_600_000] {
            let (turns, gap) = (
                Arc::new(ConcurrencyLimiter::new(64)),
                Duration::from_secs(1) / 70,
            );
            let _slow = offer(&turns, 70 * 17, gap, millis).await;
            let _while_the_slow_ones_end = offer(&turns, 70 * 2, gap, 20).await;
            assert_eq!(
                offer(&turns, 70, gap, 20).await.await,
                70,
                "after {millis} ms"
            );
        }
    }
}
