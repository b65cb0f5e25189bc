//! What happened to one record, and which reads the promises do not allow.

use std::time::Duration;

/// Since the history began.
pub type Time = Duration;

/// Stores count expiry in whole milliseconds, on the wall clock.
const CLOCK_GRAIN: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct Write {
    /// `None` for the record's absence at the start, and for a flush or a restart.
    pub pod: Option<usize>,
    /// A value that no other write has, and its life. `None` removes the record.
    pub value: Option<(u64, Duration)>,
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
    /// Replaced or deleted more than the bound before the read began.
    Stale,
    OlderThanOwnWrite,
    Expired,
    NeverWritten,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub writes: Vec<Write>,
    /// Those answered 200 or 404.
    pub reads: Vec<Read>,
    pub refused_reads: usize,
    /// How much the store itself lengthened lives, as `MIGRATE` does by its time in transit.
    pub added_life: Duration,
}

/// A write, and a time by which it had certainly applied.
type Applied<'a> = (&'a Write, Option<Time>);

impl History {
    pub fn violations(&self, bound: Duration) -> Vec<(Violation, &Read)> {
        let writes: Vec<_> = self
            .writes
            .iter()
            .map(|write| (write, self.applied_by(write)))
            .collect();
        let judged = self.reads.iter().filter_map(|read| {
            let sources = writes.iter().filter(|(write, _)| could_give(write, read));
            // One source that breaks no promise is enough.
            let mildest = sources
                .map(|&source| self.judge(read, source, &writes, bound))
                .min();
            Some((mildest.unwrap_or(Some(Violation::NeverWritten))?, read))
        });
        judged.collect()
    }

    fn applied_by(&self, write: &Write) -> Option<Time> {
        let seen = self.reads.iter().filter(|read| {
            write
                .value
                .is_some_and(|(value, _)| read.value == Some(value))
        });
        seen.map(|read| read.ended).chain(write.acknowledged).min()
    }

    fn judge(
        &self,
        read: &Read,
        source: Applied,
        writes: &[Applied],
        bound: Duration,
    ) -> Option<Violation> {
        let applied = source.1?;
        let mut later = writes.iter().filter(|(write, _)| write.began > applied);
        let is_past_expiry =
            |(_, life)| read.began > applied + life + self.added_life + CLOCK_GRAIN;
        if later
            .clone()
            .any(|(_, by)| by.is_some_and(|by| by + bound < read.began))
        {
            Some(Violation::Stale)
        } else if later.any(|(write, _)| {
            write.pod == Some(read.pod) && write.acknowledged.is_some_and(|at| at < read.began)
        }) {
            Some(Violation::OlderThanOwnWrite)
        } else if read.value.is_some() && source.0.value.is_some_and(is_past_expiry) {
            Some(Violation::Expired)
        } else {
            None
        }
    }
}

fn could_give(write: &Write, read: &Read) -> bool {
    write.began <= read.ended
        && match (write.value, read.value) {
            (Some((written, _)), Some(value)) => written == value,
            (Some((_, life)), None) => write.began + life <= read.ended + CLOCK_GRAIN,
            (None, value) => value.is_none(),
        }
}

mod tests {
    use super::{Violation::*, *};

    fn seconds(count: u64) -> Time {
        Duration::from_secs(count)
    }

    /// By pod 0, taking a second, to live for 100.
    fn write(value: Option<u64>, at: u64) -> Write {
        Write {
            pod: Some(0),
            value: value.map(|value| (value, seconds(100))),
            began: seconds(at),
            acknowledged: Some(seconds(at + 1)),
        }
    }

    /// With a bound of 10 seconds. Each read is a pod, a value and a time.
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
    fn what_was_replaced_may_be_read_only_within_the_bound_and_on_other_pods() {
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
