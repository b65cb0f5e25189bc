//! Follows the changes of a record, or of one override, and keeps every state that they may have left.
//!
//! A write that may have applied adds a possible state. The `before` of the next write rules some out.

use std::time::{Duration, SystemTime};

use serde_json::value::RawValue;

use super::change::{Action, Change};
use crate::record::{Selection, Timestamp};

/// How far the clocks of the pods and the store may differ before two lines count as contradictory.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(5);
/// A line without `changed_at` may have been written this long after the store applied its write.
const LINE_DELAY: Duration = Duration::from_secs(60);

/// What the store holds, if it holds anything.
#[derive(Clone, Copy)]
struct Held<'a> {
    set_by: &'a Change,
    /// This is `None` if no line tells.
    values: Option<&'a RawValue>,
}

pub struct InForce<'a> {
    pub values: &'a RawValue,
    /// This is `None` if more than one write may have set these values.
    pub set_by: Option<&'a Change>,
}

type State<'a> = Option<Held<'a>>;

impl<'a> Held<'a> {
    fn left_by(change: &'a Change) -> State<'a> {
        (!change.is_removal()).then(|| Self {
            set_by: change,
            values: change.values.as_ref().and_then(|it| it.after.as_deref()),
        })
    }

    /// Returns whether it may be present at `time`, and whether it may have expired.
    fn may_be_live_or_expired(&self, time: SystemTime, margin: Duration) -> (bool, bool) {
        let line = &self.set_by.line;
        let (end, early, late) = match (line.expires_at, line.ttl) {
            (Some(end), _) => (end.time(), margin, margin),
            _ if line.override_name.is_some() => return (true, false),
            (None, Some(ttl)) => {
                let end = self.set_by.time.time() + Duration::from_secs(ttl.into());
                (end, LINE_DELAY, CLOCK_TOLERANCE)
            }
            (None, None) => return (true, true),
        };
        (time < end + late, end <= time + early)
    }

    fn is_in_force(&self, at: Timestamp) -> bool {
        self.set_by.line.starts_at.is_none_or(|start| start <= at)
            && self.may_be_live_or_expired(at.time(), Duration::ZERO).0
    }
}

pub fn are_equal(a: Option<&RawValue>, b: Option<&RawValue>) -> bool {
    let compared = Selection::All.compare([a, b].map(|it| it.map(RawValue::get)));
    a.is_some() == b.is_some() && compared.is_some_and(|(_, changed)| changed.is_empty())
}

/// Whether `next` could have replaced `state`.
fn fits(state: State, next: &Change) -> bool {
    let (may_be_live, may_be_absent) = state.map_or((false, true), |held| {
        held.may_be_live_or_expired(next.time.time(), CLOCK_TOLERANCE)
    });
    match next.values.as_ref().map(|it| it.before.as_deref()) {
        Some(None) => may_be_absent,
        Some(before) => {
            let values = state.and_then(|held| held.values);
            may_be_live && (values.is_none() || are_equal(values, before))
        }
        None => may_be_live || next.is_uncertain || next.line.action != Action::OverrideDelete,
    }
}

pub struct Timeline<'a> {
    possible: Vec<State<'a>>,
    /// Nothing is known of a record before its first write. An override is taken to be absent.
    has_start: bool,
    pub last: Option<&'a Change>,
}

impl<'a> Timeline<'a> {
    pub fn new(is_override: bool) -> Self {
        Self {
            possible: vec![None],
            has_start: is_override,
            last: None,
        }
    }

    /// Whether `next` replaced something that the earlier lines do not account for.
    pub fn has_gap_before(&self, next: &Change) -> bool {
        self.has_start && !self.possible.iter().any(|&state| fits(state, next))
    }

    pub fn push(&mut self, change: &'a Change) {
        if !change.is_uncertain && !self.may_be_out_of_order(change) {
            self.possible.clear();
            self.has_start = true;
        }
        self.possible.push(Held::left_by(change));
        self.last = Some(change);
    }

    /// A pod whose clock is behind can give the later of two writes the earlier time.
    fn may_be_out_of_order(&self, next: &Change) -> bool {
        self.last.is_some_and(|last| {
            let values = last.values.as_ref().zip(next.values.as_ref());
            next.time.time() < last.time.time() + CLOCK_TOLERANCE
                && values.is_some_and(|(a, b)| are_equal(a.before.as_deref(), b.after.as_deref()))
                && self.has_gap_before(next)
        })
    }

    /// Returns the values that were in force at `at`, or else why the lines do not tell.
    /// `later` holds the changes after `at`.
    pub fn settle(
        mut self,
        at: Timestamp,
        later: &[&'a Change],
    ) -> Result<Option<InForce<'a>>, String> {
        let doubt = self.last.map(|last| match last.values {
            Some(_) => format!("the writes at about {} are out of order", last.time),
            None => last.doubt(),
        });
        if !self.has_start {
            return Err(doubt.unwrap_or("it has no earlier line".into()));
        }
        // The next write is no witness if an uncertain one before it explains what it replaced.
        let (uncertain, rest) =
            later.split_at(later.iter().take_while(|it| it.is_uncertain).count());
        let witness = rest.first().copied();
        let witness = witness.filter(|it| !uncertain.iter().any(|u| fits(Held::left_by(u), it)));
        if let Some(next) = witness {
            if self.has_gap_before(next) {
                return Err(format!(
                    "the write at {} replaced something that the earlier lines did not leave, so a line is missing or SIDECAR_AUDIT_VALUES changed",
                    next.time
                ));
            }
            self.possible.retain(|&state| fits(state, next));
            let before = next.values.as_ref().and_then(|it| it.before.as_deref());
            for held in self.possible.iter_mut().flatten() {
                held.values = held.values.or(before);
            }
        }
        let held = self.possible.iter().flatten().copied();
        let in_force: Vec<_> = held.filter(|it| it.is_in_force(at)).collect();
        let Some(first) = in_force.first() else {
            return Ok(None);
        };
        let all_agree = in_force.len() == self.possible.len()
            && in_force.iter().all(|it| are_equal(it.values, first.values));
        let values = first.values.filter(|_| all_agree);
        Ok(Some(InForce {
            values: values.ok_or(doubt.unwrap_or_default())?,
            set_by: (in_force.len() == 1).then_some(first.set_by),
        }))
    }
}
