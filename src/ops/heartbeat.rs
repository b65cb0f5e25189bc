//! Lets the probes, which have a thread of their own, see that another thread is blocked.

use std::time::{Duration, Instant};

use tokio::{sync::watch, time::timeout};

const INTERVAL: Duration = Duration::from_secs(1);
/// OPA gives up on a lookup after this long. Load alone does not delay a timer so much.
const BLOCKED_AFTER: Duration = Duration::from_secs(5);
/// After the whole process was frozen, a probe may run before the overdue beat does.
const GRACE: Duration = Duration::from_millis(500);

/// The time at which a runtime last ran its timers.
#[derive(Clone)]
pub struct Heartbeat(watch::Receiver<Instant>);

impl Heartbeat {
    /// Also returns the task to spawn on the runtime that is to be watched.
    pub fn new() -> (Self, impl Future<Output = ()>) {
        let (beats, last_beat) = watch::channel(Instant::now());
        let beat = async move {
            while beats.send(Instant::now()).is_ok() {
                tokio::time::sleep(INTERVAL).await;
            }
        };
        (Self(last_beat), beat)
    }

    pub async fn is_blocked(&self) -> bool {
        let mut last_beat = self.0.clone();
        let recent = last_beat.wait_for(|beat| beat.elapsed() < BLOCKED_AFTER);
        timeout(GRACE, recent).await.is_err()
    }
}
