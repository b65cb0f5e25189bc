//! Sends an import in batches: first as a dry run, so that the sidecar validates every entry, and
//! then as writes.

use std::time::Duration;

use anyhow::{anyhow, bail};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    error::ClientError,
    input::{ImportEntry, LineMessage},
    output::progress_bar,
    sidecar::SidecarClient,
};
use crate::record::{Expiry, MAX_BATCH_USERS};

/// This is well under the sidecar's limit, because many gateways refuse a body over 1 MiB.
const BATCH_BYTES: usize = 1000 * 1000;
const RETRY_DELAYS: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

/// Adds an error to `errors` for each entry that the sidecar would refuse. Nothing is written.
pub fn validate(
    client: &SidecarClient,
    entries: &[ImportEntry],
    errors: &mut Vec<LineMessage>,
) -> anyhow::Result<()> {
    let progress = progress_bar("Checking", entries.len());
    for batch in batches(entries) {
        match send_with_retries(client, batch, true) {
            Ok(_) => {}
            Err(ClientError::Invalid(field_errors)) if !field_errors.is_empty() => {
                for error in field_errors {
                    // The path of an entry's error starts with "body", "users" and its index.
                    let index = error.loc.get(2).and_then(|index| index.as_u64());
                    let Some(entry) = index.and_then(|index| batch.get(index as usize)) else {
                        bail!(ClientError::Invalid(vec![error]));
                    };
                    errors.push(LineMessage {
                        line: entry.line,
                        text: error.describe(3),
                    });
                }
            }
            Err(error) => bail!(error),
        }
        progress.inc(batch.len() as u64);
    }
    Ok(())
}

/// Whether the entry's `expires_at` has passed, in which case the sidecar skips it.
pub fn is_expired(entry: &ImportEntry) -> bool {
    #[derive(Deserialize)]
    struct ExpiryField<'a> {
        #[serde(borrow)]
        expires_at: &'a RawValue,
    }
    let field = serde_json::from_str::<ExpiryField>(&entry.json).ok();
    let expiry = field.and_then(|field| Expiry::from_json(field.expires_at).ok()?);
    expiry.is_some_and(|expiry| expiry.remaining().is_zero())
}

/// Returns the number of records written, which excludes the expired entries.
pub fn write(client: &SidecarClient, entries: &[ImportEntry]) -> anyhow::Result<usize> {
    let total = entries.len();
    let progress = progress_bar("Writing", total);
    let mut sent = 0;
    let mut written = 0;
    for batch in batches(entries) {
        let (first, last) = (batch[0].line, batch[batch.len() - 1].line);
        written += send_with_retries(client, batch, false).map_err(|error| {
            anyhow!(
                "{error}\nThe import stopped after {sent} of {total} users. Those before line {first} are done, \
                 those up to line {last} may be, and the rest are not. It is safe to run it again."
            )
        })?;
        sent += batch.len();
        progress.inc(batch.len() as u64);
    }
    Ok(written)
}

/// Splits the entries into batches, none of which is empty.
fn batches(mut entries: &[ImportEntry]) -> impl Iterator<Item = &[ImportEntry]> {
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

/// A batch replaces whole records, so it is safe to retry.
fn send_with_retries(
    client: &SidecarClient,
    batch: &[ImportEntry],
    is_dry_run: bool,
) -> Result<usize, ClientError> {
    let entries: Vec<_> = batch.iter().map(|entry| entry.json.as_str()).collect();
    let body = format!(r#"{{"users":[{}]}}"#, entries.join(","));
    for delay in RETRY_DELAYS {
        match client.batch(&body, is_dry_run) {
            Err(ClientError::Transient(_)) => std::thread::sleep(delay),
            result => return result,
        }
    }
    client.batch(&body, is_dry_run)
}
