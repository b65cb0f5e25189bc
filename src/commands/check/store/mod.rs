//! Checks of the store: a record's round trip, the account's rights, then the server's own settings.

mod advice;
mod dynamodb;
mod redis;
mod trial;

use std::time::Duration;

use self::{advice::advice, trial::Trial};
use super::report::Report;
use crate::{
    config::{self, StoreUrl},
    ops::Metrics,
    outbound::Outbound,
    store::{Cause, Error, Outage, Records},
};

pub async fn check(
    config: &config::Store,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    let uncached = config::Store {
        max_staleness: Duration::ZERO,
        ..config.clone()
    };
    let records = Records::open(&uncached, outbound, &Metrics::default()).await?;
    let trial = Trial::new(records, config.prefix.probe_key(), outbound.timeout)?;
    match trial.round_trip().await {
        Ok(true) => report.ok(
            "store",
            format_args!("{} writes, reads and deletes", config.url),
        ),
        Ok(false) | Err(Error::Unreadable(_) | Error::Contended) => {
            report.fault(
                "store",
                format_args!("{} does not give back what was written to it", config.url),
                "Check that SIDECAR_STORE_URL, or AWS_ENDPOINT_URL, leads to one store, and to no mock, cache or replica.",
            );
            return Ok(());
        }
        Err(Error::Unavailable(outage)) => {
            report.fault("store", &outage, advice(&outage, config));
            return Ok(());
        }
    }
    report_rights("the list of users", trial.list().await, report);
    report_rights("PATCH and If-Match", trial.change().await, report);
    match &config.url {
        StoreUrl::Memory => report.warn(
            "store",
            "memory:// is one process only",
            "With more than one pod, use Redis or DynamoDB.",
        ),
        StoreUrl::Redis(url) => redis::check(url, config, outbound, report).await?,
        StoreUrl::DynamoDb { table } => dynamodb::check(table, outbound, report).await?,
    }
    Ok(())
}

/// For a feature that needs more than the least rights. Lookups work without it.
fn report_rights(feature: &str, result: Result<(), Error>, report: &mut Report) {
    match result {
        Ok(()) => report.ok("rights", format_args!("the store allows {feature}")),
        Err(Error::Unavailable(Outage { cause: Cause::MissingRight(right), .. })) => report.warn(
            "rights",
            format_args!("without {right}, the store does not allow {feature}"),
            format_args!("If admins need that, grant {right}. Lookups, PUT, DELETE and batches work without it."),
        ),
        Err(Error::Unavailable(outage)) => report.warn("rights", format_args!("{feature} failed: {outage}"), "Try again."),
        Err(error) => report.warn("rights", format_args!("{feature} failed: {error}"), "Try again."),
    }
}
