//! Stops a sync that changes too much, as one from a truncated or shuffled file does.

use std::str::FromStr;

use anyhow::bail;

use super::plan::Plan;

const DEFAULT_PERCENT: usize = 10;
/// Without this, one leaver would stop the sync of a small team.
const ALWAYS_ALLOWED: usize = 10;

/// The value of `--max-changes`.
#[derive(Clone, Copy)]
pub enum ChangeLimit {
    Count(usize),
    Percent(usize),
}

impl FromStr for ChangeLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let limit = match text.strip_suffix('%') {
            Some(percent) => percent
                .parse()
                .ok()
                .filter(|&it| it <= 100)
                .map(Self::Percent),
            None => text.parse().ok().map(Self::Count),
        };
        limit.ok_or("expected a count such as 500, or a whole percentage such as 25%")
    }
}

impl ChangeLimit {
    /// The limit holds for the source's own records, so that adopted ones cannot dilute it. It also
    /// holds for both together, which guards a first sync.
    ///
    /// The rerun of an interrupted sync passes if the first run did. Only a removal lowers either
    /// number of records, and it lowers the changes by at least as much as the limit.
    pub fn check(limit: Option<Self>, plan: &Plan) -> anyhow::Result<()> {
        let total = plan.counts.changed + plan.counts.removed;
        let all = total + plan.counts.unchanged;
        let scopes = [
            (total - plan.adopted_and_changed, all - plan.adopted, ""),
            (total, all, ", counting those that it adopts"),
        ];
        let [own_share, share] =
            scopes.map(|(changes, records, _)| (changes * 100).div_ceil(records.max(1)));
        for (changes, records, scope) in scopes {
            let allowed = match limit {
                None => (records * DEFAULT_PERCENT / 100).max(ALWAYS_ALLOWED),
                Some(Self::Percent(percent)) => records * percent / 100,
                Some(Self::Count(count)) => count,
            };
            if changes > allowed {
                bail!(
                    "the plan changes or removes {changes} of the source's {records} records{scope}, and the limit is {allowed}. Nothing was written.\n\
                    Check that the file is complete and that its columns are in place. If the plan is right, add --max-changes {total} (or {}%).",
                    own_share.max(share)
                );
            }
        }
        Ok(())
    }
}
