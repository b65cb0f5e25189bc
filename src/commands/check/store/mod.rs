//! The store's part of `check`: a record's round trip, the account's permissions, and then the
//! settings of the server or table.

mod advice;
mod overrides;
mod redis;
mod test_record;

use std::time::Duration;

use aws_sdk_dynamodb::types::TimeToLiveStatus::{Enabled, Enabling};

use self::{advice::advice, test_record::TestRecord};
use crate::{
    commands::report::Report,
    config::{self, StoreUrl},
    ops::Metrics,
    outbound::Outbound,
    record::Partition,
    store::{
        Cause, Error, Outage, Records,
        dynamodb::{self, DynamoDb, TTL_ATTRIBUTE},
    },
};

/// The features that need compare-and-set.
const COMPARE_AND_SET: &str =
    "PATCH, If-Match, changes to overrides, users sync and SIDECAR_AUDIT_VALUES";

pub async fn check(
    api: &config::UserApi,
    partition: Option<&Partition>,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    let config = &api.store;
    let uncached = config::Store {
        max_staleness: Duration::ZERO,
        ..config.clone()
    };
    let records = Records::open(&uncached, outbound, &Metrics::default()).await?;
    let record = TestRecord::new(records, config.prefix.probe_key(), outbound.timeout)?;
    match record.round_trip().await {
        Ok(true) => report.ok(
            "store",
            format_args!("{} accepts writes, reads and deletes", config.url),
        ),
        Ok(false)
        | Err(Error::Unreadable(_) | Error::UnreadableOverrides(_) | Error::Contended) => {
            report.fault(
                "store",
                format_args!("{} does not return what was written to it", config.url),
                "Check that SIDECAR_STORE_URL, or AWS_ENDPOINT_URL, points at a single store, and not at a mock, cache or replica.",
            );
            return Ok(());
        }
        Err(Error::Unavailable(outage)) => {
            report.fault("store", &outage, advice(&outage, config));
            return Ok(());
        }
        Err(error @ (Error::OutOfTime | Error::Overloaded)) => {
            report.fault("store", error, "Try again.");
            return Ok(());
        }
    }
    report_feature("the list of users", record.list().await, report);
    match record.change().await {
        Err(Error::Unavailable(Outage { cause: Cause::MissingPermission(right), .. }))
            if api.audit_values.is_some() => report.fault(
            "rights",
            format_args!("without {right}, the store does not allow {COMPARE_AND_SET}"),
            format_args!("Grant {right}, or unset SIDECAR_AUDIT_VALUES. While it is set, no record can be replaced or deleted."),
        ),
        result => report_feature(COMPARE_AND_SET, result, report),
    }
    match &config.url {
        StoreUrl::Memory => report.warn(
            "store",
            "memory:// is one process only: other pods do not see its records. It has no disk, so a restart \
            lifts every override",
            "With more than one pod, or with overrides, use Redis or DynamoDB.",
        ),
        StoreUrl::Redis(url) => {
            let primaries = redis::check(url, config, outbound, report).await?;
            let marker = partition.map(|it| config.prefix.marker_key(it));
            let is_marked = async { record.exists(&marker?).await.ok() };
            let is_marked = is_marked.await == Some(true);
            overrides::check(&primaries, &config.prefix, is_marked, outbound.timeout, report).await;
        }
        StoreUrl::DynamoDb { table } => check_table_ttl(table, outbound, report).await?,
    }
    Ok(())
}

/// Reports on an optional feature. A failure is only a warning, because lookups work without it.
fn report_feature(feature: &str, result: Result<(), Error>, report: &mut Report) {
    match result {
        Ok(()) => report.ok("rights", format_args!("the store allows {feature}")),
        Err(Error::Unavailable(Outage { cause: Cause::MissingPermission(right), .. })) => report.warn(
            "rights",
            format_args!("without {right}, the store does not allow {feature}"),
            format_args!("If admins need that, grant {right}. Lookups, PUT, DELETE and batches with no patch work without it."),
        ),
        Err(Error::Unavailable(outage)) => report.warn("rights", format_args!("{feature} failed: {outage}"), "Try again."),
        Err(error) => report.warn("rights", format_args!("{feature} failed: {error}"), "Try again."),
    }
}

/// Checks that DynamoDB is set to remove the table's expired items.
async fn check_table_ttl(
    table: &str,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    let client = DynamoDb::open(table, outbound, &Metrics::default())
        .await?
        .client;
    let response = client
        .describe_time_to_live()
        .table_name(table)
        .send()
        .await;
    let command = format!(
        "aws dynamodb update-time-to-live --table-name {table} --time-to-live-specification Enabled=true,AttributeName={TTL_ATTRIBUTE}"
    );
    match response.map(|output| output.time_to_live_description) {
        Ok(Some(ttl))
            if ttl.attribute_name() == Some(TTL_ATTRIBUTE)
                && matches!(ttl.time_to_live_status, Some(Enabled | Enabling)) =>
        {
            report.ok("table", format_args!("TTL is enabled on {TTL_ATTRIBUTE}"));
        }
        Ok(_) => report.fault(
            "table",
            format_args!(
                "TTL is not enabled on {TTL_ATTRIBUTE}, so expired records are never removed"
            ),
            format_args!("Run: {command}"),
        ),
        Err(error) => {
            let outage = dynamodb::to_outage("DescribeTimeToLive", error);
            report.warn(
                "table",
                format_args!("cannot read the TTL setting: {outage}"),
                format_args!("Allow dynamodb:DescribeTimeToLive, or make sure that this has been run: {command}"),
            );
        }
    }
    Ok(())
}
