//! Exponential back-off between retries.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Yields pauses that double. They have jitter, so that many pods do not all retry at once.
pub struct Backoff {
    builder: ExponentialBuilder,
    pauses: ExponentialBackoff,
}

impl Backoff {
    /// The first pause is at most `first`, and none is over `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        // The limits are halved because jitter can double a pause.
        let builder = ExponentialBuilder::new()
            .with_min_delay(first / 2)
            .with_max_delay(longest / 2)
            .with_jitter()
            .without_max_times();
        let pauses = builder.build();
        Self { builder, pauses }
    }

    pub fn reset(&mut self) {
        self.pauses = self.builder.build();
    }

    pub fn next_pause(&mut self) -> Duration {
        self.pauses
            .next()
            .expect("the number of pauses is unlimited")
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
    async fn pauses_double_up_to_the_limit_and_have_jitter() {
        let mut backoff = Backoff::new(Duration::from_secs(100), Duration::from_secs(400));
        let mut pauses = Vec::new();
        for limit in [100, 200, 400, 400, 400, 400, 400] {
            let began = Instant::now();
            backoff.pause().await;
            assert!((limit / 2..=limit).contains(&began.elapsed().as_secs()));
            pauses.push(began.elapsed());
        }
        assert!(pauses[2..].iter().any(|pause| *pause != pauses[2]));
    }
}
