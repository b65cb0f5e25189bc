//! An import: the sidecar checks every entry, and only then is the first one written.

use std::time::Duration;

use anyhow::{anyhow, bail};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    input::{Entry, Remark},
    progress::Progress,
    refusal::Refusal,
    sidecar::Sidecar,
};
use crate::record::{Expiry, MAX_BATCH_USERS};

/// Well under what a batch may hold, as many gateways stop at 1 MiB.
const BATCH_BYTES: usize = 1000 * 1000;
const PAUSES: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

/// Adds each entry that the sidecar would refuse to `faults`.
pub fn check(sidecar: &Sidecar, entries: &[Entry], faults: &mut Vec<Remark>) -> anyhow::Result<()> {
    let progress = Progress::towards(entries.len(), "Checking");
    for batch in batches(entries) {
        match send(sidecar, batch, true) {
            Ok(_) => {}
            Err(Refusal::Invalid(objections)) if !objections.is_empty() => {
                for objection in objections {
                    let index = objection.loc.get(2).and_then(|index| index.as_u64());
                    let Some(entry) = index.and_then(|index| batch.get(index as usize)) else {
                        bail!(Refusal::Invalid(vec![objection]));
                    };
                    faults.push(Remark::new(entry.line, objection.at_depth(3)));
                }
            }
            Err(refusal) => bail!(refusal),
        }
        progress.add(batch.len());
    }
    Ok(())
}

/// The lines whose `expires_at` has passed, which the sidecar skips.
pub fn lapsed_lines(entries: &[Entry]) -> Vec<usize> {
    #[derive(Deserialize)]
    struct Ending<'a> {
        #[serde(borrow)]
        expires_at: &'a RawValue,
    }
    let has_lapsed = |entry: &&Entry| {
        let ending = serde_json::from_str::<Ending>(&entry.json).ok();
        let life = ending.and_then(|it| Expiry::from_json(it.expires_at).ok()?);
        life.is_some_and(|life| life.remaining().is_zero())
    };
    entries
        .iter()
        .filter(has_lapsed)
        .map(|it| it.line)
        .collect()
}

/// Returns how many were written. The others' `expires_at` had passed.
pub fn write(sidecar: &Sidecar, entries: &[Entry]) -> anyhow::Result<usize> {
    let progress = Progress::towards(entries.len(), "Writing");
    let (mut done, mut written) = (0, 0);
    for batch in batches(entries) {
        written += send(sidecar, batch, false).map_err(|refusal| {
            let (all, first, last) = (entries.len(), batch[0].line, batch[batch.len() - 1].line);
            anyhow!(
                "{refusal}\nThe import stopped after {done} of {all} users. Those before line {first} are done, \
                 those up to line {last} may be, and the rest are not. It is safe to run it again."
            )
        })?;
        done += batch.len();
        progress.add(batch.len());
    }
    Ok(written)
}

/// None is empty.
fn batches(mut entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = entries.iter().take(MAX_BATCH_USERS).take_while(|entry| {
            bytes += entry.json.len() + ",".len();
            bytes <= BATCH_BYTES
        });
        let length = fitting.count().max(1);
        entries.split_off(..length)
    })
}

/// A batch replaces records, so sending it twice does no harm.
fn send(sidecar: &Sidecar, batch: &[Entry], is_dry_run: bool) -> Result<usize, Refusal> {
    let entries: Vec<_> = batch.iter().map(|entry| entry.json.as_str()).collect();
    let (body, mut pauses) = (
        format!(r#"{{"users":[{}]}}"#, entries.join(",")),
        PAUSES.into_iter(),
    );
    loop {
        match (sidecar.batch(&body, is_dry_run), pauses.next()) {
            (Err(Refusal::Outage(_)), Some(pause)) => std::thread::sleep(pause),
            (result, _) => return result,
        }
    }
}
