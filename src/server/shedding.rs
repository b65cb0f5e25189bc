//! Chooses which connection to close when a listener is full.
//!
//! Traffic does not protect a connection, because an unauthenticated caller can keep any number of
//! them busy. Instead, connections are grouped by their authentication state, and the largest
//! group loses one. So a flood of one kind of connection mostly closes connections of that kind.

use std::time::{Duration, Instant};

/// How long new connections wait before active ones are closed for them. A burst of ordinary
/// requests is over by then.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Group {
    /// The last token that was checked on the connection was valid.
    Verified,
    /// The current request's token is still being checked.
    Unchecked,
    /// The current request was refused, or is being proxied with no check of its token.
    Unauthenticated,
    /// The connection has no complete request.
    NoRequest,
}

/// A snapshot of one open connection.
pub(super) struct Candidate {
    /// An older connection has a lower id.
    pub id: u64,
    pub group: Group,
    pub request_began: Instant,
    /// When the connection starts to count as idle or stalled, unless it makes progress first.
    pub inactive_from: Instant,
}

/// Returns the id of the connection to close, or `None` if new connections should go on waiting.
/// `queued_since` is when they began to wait.
pub(super) fn choose(all: &[Candidate], queued_since: Instant, now: Instant) -> Option<u64> {
    use Group::*;

    let members = |group| all.iter().filter(move |it| it.group == group);
    // In a tie, `max_by_key` returns the last group.
    let largest = [Verified, Unchecked, Unauthenticated, NoRequest]
        .into_iter()
        .max_by_key(|&group| members(group).count())?;

    for group in [NoRequest, largest, Unauthenticated] {
        let inactive = members(group).filter(|it| it.inactive_from <= now);
        if let Some(longest_inactive) = inactive.min_by_key(|it| it.inactive_from) {
            return Some(longest_inactive.id);
        }
    }

    // Otherwise, an active member of the largest group may be closed, unless it is the only one.
    let mut active: Vec<_> = members(largest).collect();
    if active.len() < 2 {
        return None;
    }
    let oldest = active.iter().map(|it| it.id).min()?;
    let is_grace_over = queued_since + GRACE <= now;
    match largest {
        Verified => None,
        Unchecked => is_grace_over.then_some(oldest),
        // If most connections have no request, waiting would fill the backlog and delay probes.
        NoRequest => (is_grace_over || active.len() > all.len() / 2).then_some(oldest),
        // The older half may finish. If the oldest were always closed, no slow request ever would.
        Unauthenticated => {
            let middle = (active.len() - 1) / 2;
            let (_, median, _) = active.select_nth_unstable_by_key(middle, |it| it.request_began);
            (is_grace_over || median.request_began + GRACE <= now).then_some(median.id)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Group::*, *};

    /// A connection's group, the age of its request in seconds, and whether it is idle or stalled.
    type Sample = (Group, u64, bool);

    const NEW: Sample = (NoRequest, 0, false);
    const ADMIN: Sample = (Verified, 9, false);
    const PROXIED: Sample = (Unauthenticated, 0, false);

    /// Returns the index of the connection that is closed.
    fn chosen(seconds_queued: u64, connections: &[Sample]) -> Option<u64> {
        let now = Instant::now() + Duration::from_secs(60);
        let ago = |seconds| now - Duration::from_secs(seconds);
        let candidates: Vec<_> = (0..)
            .zip(connections)
            .map(|(id, &(group, age, is_inactive))| Candidate {
                id,
                group,
                request_began: ago(age),
                inactive_from: if is_inactive { now } else { now + GRACE },
            })
            .collect();
        choose(&candidates, ago(seconds_queued), now)
    }

    #[test]
    fn active_verified_connections_and_a_single_new_one_are_kept() {
        assert_eq!(chosen(9, &[ADMIN, ADMIN, NEW]), None);
        assert_eq!(chosen(9, &[NEW]), None);
    }

    #[test]
    fn a_stalled_or_idle_connection_is_closed() {
        for group in [Verified, Unauthenticated, NoRequest] {
            assert_eq!(chosen(0, &[ADMIN, ADMIN, (group, 9, true)]), Some(2));
        }
    }

    #[test]
    fn in_a_flood_the_oldest_without_a_request_is_closed_at_once() {
        assert_eq!(chosen(0, &[ADMIN, NEW, NEW]), Some(1));
    }

    #[test]
    fn a_burst_of_proxied_requests_is_kept_until_the_grace_period_ends() {
        assert_eq!(chosen(0, &[PROXIED, PROXIED, NEW]), None);
        assert!(matches!(chosen(1, &[PROXIED, PROXIED, NEW]), Some(0 | 1)));
    }

    #[test]
    fn the_median_unauthenticated_request_is_closed_before_an_idle_admin() {
        let [oldest, median] = [9, 5].map(|age| (Unauthenticated, age, false));
        let connections = [
            (Verified, 9, true),
            (Unchecked, 9, true),
            oldest,
            median,
            PROXIED,
        ];
        assert_eq!(chosen(0, &connections), Some(3));
    }

    #[test]
    fn a_slow_token_check_is_closed_after_the_grace_period() {
        let unchecked = (Unchecked, 0, false);
        assert_eq!(chosen(1, &[ADMIN, unchecked, unchecked]), Some(1));
    }
}
