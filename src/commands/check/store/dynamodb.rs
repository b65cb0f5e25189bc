//! That the table removes its expired items.

use aws_sdk_dynamodb::types::TimeToLiveStatus;

use crate::{
    commands::check::report::Report,
    outbound::Outbound,
    store::dynamodb::{self, DynamoDb, TTL_ATTRIBUTE},
};

pub async fn check(table: &str, outbound: &Outbound, report: &mut Report) -> anyhow::Result<()> {
    let describe = DynamoDb::open(table, outbound)
        .await?
        .client
        .describe_time_to_live()
        .table_name(table);
    let command = format!(
        "aws dynamodb update-time-to-live --table-name {table} --time-to-live-specification Enabled=true,AttributeName={TTL_ATTRIBUTE}"
    );
    match describe
        .send()
        .await
        .map(|answer| answer.time_to_live_description)
    {
        Ok(Some(ttl))
            if ttl.attribute_name() == Some(TTL_ATTRIBUTE)
                && matches!(
                    ttl.time_to_live_status,
                    Some(TimeToLiveStatus::Enabled | TimeToLiveStatus::Enabling)
                ) =>
        {
            report.ok("table", format_args!("TTL is on {TTL_ATTRIBUTE}"));
        }
        Ok(_) => report.fault(
            "table",
            format_args!("TTL is not on {TTL_ATTRIBUTE}, so expired records are never removed"),
            format_args!("Run: {command}"),
        ),
        Err(error) => report.warn(
            "table",
            format_args!(
                "cannot read the TTL setting: {}",
                dynamodb::outage("DescribeTimeToLive", error)
            ),
            format_args!(
                "Allow dynamodb:DescribeTimeToLive, or make sure that this has been run: {command}"
            ),
        ),
    }
    Ok(())
}
