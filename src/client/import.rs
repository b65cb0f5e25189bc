//! Sends an import or a sync in batches: first as a dry run, so that the sidecar validates every entry, and
//! then as writes.

use std::time::Duration;

use anyhow::{anyhow, bail};

use super::{
    error::ClientError,
    input::{ImportEntry, LineMessages},
    output::progress_bar,
    sidecar::SidecarClient,
};
use crate::record::MAX_BATCH_USERS;

/// This is well under the sidecar's limit, because many gateways refuse a body over 1 MiB.
const BATCH_BYTES: usize = 1000 * 1000;
const RETRY_DELAYS: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

pub struct Importer<'a> {
    client: &'a SidecarClient,
    /// The batch's list that the entries go in: `users`, `patch` or `delete`.
    list: &'static str,
    /// This shrinks until the gateway accepts the batches.
    batch_bytes: usize,
}

/// How far a write got before it failed.
pub struct Stopped {
    pub error: anyhow::Error,
    /// The number of entries in the batches that succeeded.
    pub done: usize,
    /// The first and the last line of the batch that failed, which may have been applied.
    pub lines: (usize, usize),
}

impl<'a> Importer<'a> {
    pub fn new(client: &'a SidecarClient, list: &'static str) -> Self {
        Self {
            client,
            list,
            batch_bytes: BATCH_BYTES,
        }
    }

    /// Adds an error to `errors` for each entry that the sidecar would refuse. Nothing is written.
    pub fn validate(
        &mut self,
        mut entries: &[ImportEntry],
        errors: &mut LineMessages,
    ) -> anyhow::Result<()> {
        let progress = progress_bar("Checking", entries.len());
        while !entries.is_empty() {
            let (batch, result) = self.send_next(&mut entries, true);
            match result {
                Ok(_) => {}
                Err(ClientError::Invalid(field_errors)) if !field_errors.is_empty() => {
                    for error in field_errors {
                        // The path of an entry's error starts with "body", the list and its index.
                        let index = error.loc.get(2).and_then(|index| index.as_u64());
                        let Some(entry) = index.and_then(|index| batch.get(index as usize)) else {
                            bail!(ClientError::Invalid(vec![error]));
                        };
                        errors.add(entry.line, error.describe(3));
                    }
                }
                Err(ClientError::TooLarge(error) | ClientError::MaybeTooLarge(error)) => bail!(
                    "{error}\nThat request had only the entry on line {}, of {} bytes.",
                    batch[0].line,
                    batch[0].json.len()
                ),
                Err(error) => bail!(error),
            }
            progress.inc(batch.len() as u64);
        }
        Ok(())
    }

    /// Returns the number of records written, which excludes the expired entries.
    pub fn write(&mut self, mut entries: &[ImportEntry]) -> Result<usize, Stopped> {
        let total = entries.len();
        let progress = progress_bar("Writing", total);
        let mut written = 0;
        while !entries.is_empty() {
            let done = total - entries.len();
            let (batch, result) = self.send_next(&mut entries, false);
            written += result.map_err(|error| Stopped {
                error: error.into(),
                done,
                lines: (batch[0].line, batch[batch.len() - 1].line),
            })?;
            progress.inc(batch.len() as u64);
        }
        Ok(written)
    }

    /// Takes a batch from the front of `entries`, which must not be empty, and sends it. A batch
    /// that may be too large is halved, down to one entry.
    fn send_next<'e>(
        &mut self,
        entries: &mut &'e [ImportEntry],
        is_dry_run: bool,
    ) -> (&'e [ImportEntry], Result<usize, ClientError>) {
        loop {
            let mut bytes = 0;
            let fitting = entries.iter().take(MAX_BATCH_USERS).take_while(|entry| {
                bytes += entry.json.len() + ",".len();
                bytes <= self.batch_bytes
            });
            let (batch, rest) = entries.split_at(fitting.count().max(1));
            let users = Vec::from_iter(batch.iter().map(|entry| entry.json.as_str())).join(",");
            match self.send(&format!(r#"{{"{}":[{users}]}}"#, self.list), is_dry_run) {
                Err(ClientError::TooLarge(_) | ClientError::MaybeTooLarge(_))
                    if batch.len() > 1 =>
                {
                    self.batch_bytes = users.len() / 2;
                }
                result => {
                    *entries = rest;
                    return (batch, result);
                }
            }
        }
    }

    /// A gateway's refusal is blamed on the batch only if an empty batch passes.
    fn send(&self, body: &str, is_dry_run: bool) -> Result<usize, ClientError> {
        match self.send_with_retries(body, is_dry_run) {
            Err(ClientError::MaybeTooLarge(error))
                if self.send_with_retries(r#"{"users":[]}"#, true).is_err() =>
            {
                Err(anyhow!(error).into())
            }
            result => result,
        }
    }

    /// Applying a batch twice gives the same records, so it is safe to retry.
    fn send_with_retries(&self, body: &str, is_dry_run: bool) -> Result<usize, ClientError> {
        retry(
            || self.client.batch(body, is_dry_run),
            |error| matches!(error, ClientError::Transient(_)),
        )
    }
}

/// Makes a call, and repeats it during an outage.
pub fn with_retries<T>(call: impl Fn() -> anyhow::Result<T>) -> anyhow::Result<T> {
    retry(call, is_outage)
}

pub(super) fn is_outage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ClientError::Transient(_)))
}

fn retry<T, E>(call: impl Fn() -> Result<T, E>, may_pass: fn(&E) -> bool) -> Result<T, E> {
    for delay in RETRY_DELAYS {
        match call() {
            Err(error) if may_pass(&error) => std::thread::sleep(delay),
            result => return result,
        }
    }
    call()
}
