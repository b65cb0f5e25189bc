//! The writes and reads of one record or override, and the checker that finds inconsistent ones.

use std::{
    collections::HashMap,
    ops::{Range, RangeInclusive},
    time::Duration,
};

/// The time since the history began.
pub type Time = Duration;

/// Stores count expiry in whole milliseconds, on the wall clock.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct Write {
    /// This is `None` if no pod wrote it: the initial absence, a flush or a restart of the store.
    pub pod: Option<usize>,
    /// A unique value, and the range in which its TTL lies. `None` deletes the record.
    pub value: Option<(u64, RangeInclusive<Duration>)>,
    /// An override is active only in this range, if it has one.
    pub dates: Option<Range<Time>>,
    /// The value whose ETag the write sent in `If-Match`.
    pub replaces: Option<u64>,
    pub began: Time,
    /// `None` after a 503: such a write may apply at any later time, once, or never.
    pub acknowledged: Option<Time>,
}

#[derive(Clone, Debug)]
pub struct Read {
    pub pod: usize,
    pub value: Option<u64>,
    pub began: Time,
    pub ended: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    /// The value was replaced or deleted more than the max staleness before the read began.
    Stale,
    /// The same pod had already acknowledged a later write.
    OlderThanOwnWrite,
    Expired,
    /// An override showed before its start, or after its end.
    OutsideDates,
    NeverWritten,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub writes: Vec<Write>,
    /// The reads that got 200 or 404. Those that got 503 are only counted.
    pub reads: Vec<Read>,
    pub refused_reads: usize,
    /// How much the store itself may have extended TTLs, as `MIGRATE` does by its transfer time.
    pub added_ttl: Duration,
}

/// A write, with the times by which it had certainly been applied and been replaced.
struct TimedWrite<'a> {
    write: &'a Write,
    applied: Option<Time>,
    replaced: Option<Time>,
    /// When each pod had itself acknowledged a later write.
    replaced_on: HashMap<usize, Time>,
}

impl History {
    pub fn violations(&self, max_staleness: Duration) -> Vec<(Violation, &Read)> {
        let timed_writes = self.timed_writes();
        let violations = self.reads.iter().filter_map(|read| {
            let possible = timed_writes
                .iter()
                .filter(|it| could_explain(it.write, read));
            // The read is valid if any one of the writes that could explain it gives no violation.
            let least_severe = possible
                .map(|timed| self.check_read(read, timed, max_staleness))
                .min();
            Some((least_severe.unwrap_or(Some(Violation::NeverWritten))?, read))
        });
        violations.collect()
    }

    /// Returns the conditional writes that applied although their `If-Match` value had been replaced.
    pub fn lost_updates(&self) -> Vec<&Write> {
        let timed_writes = self.timed_writes();
        let applied = || timed_writes.iter().filter(|it| it.applied.is_some());
        let is_lost = |write: &&Write| {
            let Some(named) = write.replaces else {
                return false;
            };
            let competing = applied().filter(|it| it.write.replaces == Some(named));
            let mut old = timed_writes
                .iter()
                .filter(|it| it.write.number() == Some(named));
            competing.count() > 1 || old.any(|it| it.replaced.is_some_and(|at| at < write.began))
        };
        applied().map(|it| it.write).filter(is_lost).collect()
    }

    fn timed_writes(&self) -> Vec<TimedWrite<'_>> {
        let mut first_seen = HashMap::new();
        for Read { value, ended, .. } in &self.reads {
            let first = first_seen.entry(*value).or_insert(*ended);
            *first = (*first).min(*ended);
        }
        first_seen.remove(&None);
        let applied_by = |write: &Write| {
            let seen = first_seen.get(&write.number()).copied();
            seen.into_iter().chain(write.acknowledged).min()
        };
        let with_times = |write| {
            let applied = applied_by(write);
            let later = self
                .writes
                .iter()
                .filter(|it| applied.is_some_and(|by| it.began > by));
            let mut replaced_on = HashMap::new();
            for (pod, at) in later.clone().filter_map(|it| it.pod.zip(it.acknowledged)) {
                let first = replaced_on.entry(pod).or_insert(at);
                *first = at.min(*first);
            }
            let replaced = later.filter_map(applied_by).min();
            TimedWrite {
                write,
                applied,
                replaced,
                replaced_on,
            }
        };
        self.writes.iter().map(with_times).collect()
    }

    fn check_read(
        &self,
        read: &Read,
        timed: &TimedWrite,
        max_staleness: Duration,
    ) -> Option<Violation> {
        let applied = timed.applied?;
        let is_past_expiry = |(_, ttl): &(_, RangeInclusive<Duration>)| {
            read.began > applied + *ttl.end() + self.added_ttl + CLOCK_TOLERANCE
        };
        let is_outside = |dates: &Range<Time>| {
            read.ended + CLOCK_TOLERANCE < dates.start || read.began > dates.end + CLOCK_TOLERANCE
        };
        if timed
            .replaced
            .is_some_and(|by| by + max_staleness < read.began)
        {
            Some(Violation::Stale)
        } else if timed
            .replaced_on
            .get(&read.pod)
            .is_some_and(|at| *at < read.began)
        {
            Some(Violation::OlderThanOwnWrite)
        } else if read.value.is_some() && timed.write.value.as_ref().is_some_and(is_past_expiry) {
            Some(Violation::Expired)
        } else if read.value.is_some() && timed.write.dates.as_ref().is_some_and(is_outside) {
            Some(Violation::OutsideDates)
        } else {
            None
        }
    }
}

impl Write {
    fn number(&self) -> Option<u64> {
        self.value.as_ref().map(|(number, _)| *number)
    }
}

fn could_explain(write: &Write, read: &Read) -> bool {
    let may_be_outside = |dates: &Range<Time>| {
        read.began <= dates.start + CLOCK_TOLERANCE || read.ended + CLOCK_TOLERANCE >= dates.end
    };
    write.began <= read.ended
        && match (&write.value, read.value) {
            (Some((written, _)), Some(value)) => *written == value,
            (Some((_, ttl)), None) => {
                write.began + *ttl.start() <= read.ended + CLOCK_TOLERANCE
                    || write.dates.as_ref().is_some_and(may_be_outside)
            }
            (None, value) => value.is_none(),
        }
}

mod tests {
    use super::{Violation::*, *};

    fn seconds(count: u64) -> Time {
        Duration::from_secs(count)
    }

    /// A write by pod 0 that takes one second, and has a TTL of 100 seconds.
    fn write(value: Option<u64>, at: u64) -> Write {
        Write {
            pod: Some(0),
            value: value.map(|value| (value, seconds(100)..=seconds(100))),
            dates: None,
            replaces: None,
            began: seconds(at),
            acknowledged: Some(seconds(at + 1)),
        }
    }

    /// Checks with a max staleness of 10 seconds. Each read is a pod, a value and a time.
    fn violations(writes: &[Write], reads: &[(usize, Option<u64>, u64)]) -> Vec<Violation> {
        let read = |&(pod, value, at)| Read {
            pod,
            value,
            began: seconds(at),
            ended: seconds(at),
        };
        let history = History {
            writes: writes.into(),
            reads: reads.iter().map(read).collect(),
            ..History::default()
        };
        history
            .violations(seconds(10))
            .into_iter()
            .map(|(violation, _)| violation)
            .collect()
    }

    #[test]
    fn what_was_replaced_may_be_read_only_within_the_max_staleness_and_on_other_pods() {
        for (old, new) in [(Some(1), Some(2)), (Some(1), None), (None, Some(2))] {
            let writes = [write(old, 0), write(new, 20)];
            assert_eq!(violations(&writes, &[(1, old, 31), (0, new, 32)]), []);
            assert_eq!(violations(&writes, &[(1, old, 32)]), [Stale]);
            assert_eq!(violations(&writes, &[(0, old, 22)]), [OlderThanOwnWrite]);
        }
    }

    #[test]
    fn a_record_is_there_until_its_expiry_and_no_longer() {
        let writes = [write(Some(1), 0)];
        assert_eq!(
            violations(&writes, &[(1, Some(1), 101), (1, None, 100)]),
            []
        );
        assert_eq!(violations(&writes, &[(1, Some(1), 102)]), [Expired]);
        assert_eq!(
            violations(&writes, &[(1, None, 99), (1, Some(7), 5)]),
            [NeverWritten; 2]
        );
    }

    #[test]
    fn an_override_shows_within_its_dates_and_at_no_other_time() {
        let dates = Some(seconds(30)..seconds(40));
        let writes = [
            write(None, 0),
            Write {
                dates,
                ..write(Some(1), 10)
            },
        ];
        let read_at = |value, at| violations(&writes, &[(1, value, at)]);
        for (at, is_active) in [(29, false), (31, true), (39, true), (41, false)] {
            assert_eq!(read_at(is_active.then_some(1), at), []);
            let wrong = if is_active { Stale } else { OutsideDates };
            assert_eq!(read_at((!is_active).then_some(1), at), [wrong]);
        }
    }

    #[test]
    fn a_condition_holds_only_for_the_first_write_after_the_one_that_it_names() {
        let on_the_first = |value, at| Write {
            replaces: Some(1),
            ..write(Some(value), at)
        };
        for (later, lost) in [
            ([on_the_first(2, 20), write(Some(3), 20)], 0),
            ([on_the_first(2, 20), on_the_first(3, 20)], 2),
            ([write(None, 10), on_the_first(3, 20)], 1),
        ] {
            let writes = [&[write(Some(1), 0)][..], &later].concat();
            assert_eq!(
                History {
                    writes,
                    ..History::default()
                }
                .lost_updates()
                .len(),
                lost
            );
        }
    }

    #[test]
    fn a_refused_write_may_apply_late_but_only_once() {
        let refused = Write {
            acknowledged: None,
            ..write(Some(1), 0)
        };
        let writes = [refused, write(Some(2), 20)];
        assert_eq!(
            violations(&writes, &[(1, Some(2), 40), (1, Some(1), 50)]),
            []
        );
        assert_eq!(
            violations(&writes, &[(1, Some(1), 5), (1, Some(1), 50)]),
            [Stale]
        );
    }
}
