use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Pauses that double, with jitter, so that a thousand pods do not return in step.
pub struct Backoff {
    plan: ExponentialBuilder,
    pauses: ExponentialBackoff,
}

impl Backoff {
    /// The first pause is at most `first`, and none is over `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        // The jitter adds up to as much again.
        let plan = ExponentialBuilder::new()
            .with_min_delay(first / 2)
            .with_max_delay(longest / 2)
            .with_jitter()
            .without_max_times();
        let pauses = plan.build();
        Self { plan, pauses }
    }

    pub fn reset(&mut self) {
        self.pauses = self.plan.build();
    }

    pub fn next_pause(&mut self) -> Duration {
        self.pauses.next().expect("the plan has no end")
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn pauses_double_up_to_the_longest_and_differ() {
        let mut backoff = Backoff::new(Duration::from_secs(100), Duration::from_secs(400));
        let mut pauses = Vec::new();
        for most in [100, 200, 400, 400, 400, 400, 400] {
            let began = Instant::now();
            backoff.pause().await;
            assert!((most / 2..=most).contains(&began.elapsed().as_secs()));
            pauses.push(began.elapsed());
        }
        assert!(pauses[2..].iter().any(|pause| *pause != pauses[2]));
    }
}
