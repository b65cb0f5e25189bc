//! Sets or removes a user's override at random, and derives its history entry from the response.

use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use serde_json::json;

use super::{
    MAX_STALENESS,
    history::{Time, Write},
};
use crate::{
    stores::{delete_override, put_override, rfc3339},
    support::*,
};

/// The attribute that the override sets, and that no record has.
pub const ATTRIBUTE: &str = "overridden";
const NAME: &str = "trip";
const NO_TTL: Duration = Duration::from_secs(1 << 32);

/// The start of a history, on both clocks. Overrides follow the wall clock.
#[derive(Clone, Copy)]
pub struct Origin(Instant, SystemTime);

impl Origin {
    /// It tries again if the thread was paused between the two clocks.
    pub fn now() -> Self {
        let mut attempts = std::iter::repeat_with(|| Self(Instant::now(), SystemTime::now()));
        let is_exact = |it: &Self| it.elapsed() < Duration::from_millis(1);
        attempts.find(is_exact).unwrap()
    }

    pub fn elapsed(self) -> Time {
        self.0.elapsed()
    }
}

/// Returns `None` if the write certainly changed nothing.
pub fn write_at_random(
    pods: &[Sidecar],
    user: &str,
    number: u64,
    origin: Origin,
    rng: &mut Rng,
) -> Option<Write> {
    let pod = rng.usize(..pods.len());
    let began = origin.elapsed();
    let is_delete = rng.u8(..4) == 0;
    let dates = (!is_delete && rng.bool()).then(|| {
        let start = began + MAX_STALENESS.mul_f64(rng.f64());
        start..start + MAX_STALENESS.mul_f64(0.2 + rng.f64() * 2.0)
    });
    let response = if is_delete {
        delete_override(&pods[pod], user, NAME)
    } else {
        let body = json!({
            "user_detail": {ATTRIBUTE: number},
            "starts_at": dates.as_ref().map(|it| rfc3339(origin.1 + it.start)),
            "expires_at": dates.as_ref().map(|it| rfc3339(origin.1 + it.end)),
        });
        put_override(&pods[pod], user, NAME, body)
    };
    let now = origin.elapsed();
    let acknowledged = match (response.status, is_delete) {
        (201, false) | (200 | 404, true) => Some(now),
        (503, _) => None,
        (422, false) if response.text().contains("already have ended") => return None,
        (status, _) => panic!("an override got {status}: {}", response.text()),
    };
    Some(Write {
        pod: Some(pod),
        value: (!is_delete).then_some((number, NO_TTL..=NO_TTL)),
        dates,
        replaces: None,
        began,
        acknowledged,
    })
}
