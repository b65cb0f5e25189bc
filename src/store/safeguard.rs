//! Debug-only switches that turn off a consistency safeguard, so that the fault tests can prove
//! that they notice its absence. A release build ignores these variables.

use std::time::Duration;

/// Lets tests shorten the maximum age of a cache entry, instead of waiting a minute for a refresh.
pub(super) fn tracked_age_or(default: Duration) -> Duration {
    #[cfg(debug_assertions)]
    if let Ok(age) = std::env::var("SIDECAR_DEBUG_TRACKED_AGE") {
        return humantime::parse_duration(&age).unwrap_or(default);
    }
    default
}

#[derive(Clone, Copy)]
pub(super) enum Safeguard {
    /// A cache entry outlasts `SIDECAR_MAX_STALENESS` only while heartbeats extend its lease.
    Lease,
    /// A read is not cached if its key was invalidated while the read was in flight.
    InFlightInvalidation,
    /// A compare-and-set applies only if the record is unchanged since it was read.
    CompareAndSet,
    /// Scheduling a background refresh does not extend the old cache entry's expiry.
    FixedExpiry,
    /// A record is merged with its overrides again when one of them starts or ends.
    OverrideDates,
}

impl Safeguard {
    #[cfg(not(debug_assertions))]
    pub fn is_on(self) -> bool {
        true
    }

    #[cfg(debug_assertions)]
    pub fn is_on(self) -> bool {
        use std::sync::LazyLock;

        static OFF: LazyLock<String> =
            LazyLock::new(|| std::env::var("SIDECAR_DEBUG_SAFEGUARD_OFF").unwrap_or_default());
        *OFF != match self {
            Self::Lease => "lease",
            Self::InFlightInvalidation => "overtaking-guard",
            Self::CompareAndSet => "condition",
            Self::FixedExpiry => "fixed-life",
            Self::OverrideDates => "override-dates",
        }
    }
}
