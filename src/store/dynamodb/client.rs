//! The store's calls.

use std::time::{Duration, Instant, SystemTime};

use anyhow::ensure;
use async_trait::async_trait;
use aws_config::{
    retry::RetryConfig, stalled_stream_protection::StalledStreamProtectionConfig,
    timeout::TimeoutConfig,
};
use aws_sdk_dynamodb::{
    Client,
    error::{ProvideErrorMetadata, SdkError},
    types::ReturnValue,
};

use super::{
    condition::Condition,
    failure::outage,
    item::{self, Item},
    scan::TableScan,
    throttle::patiently,
    transport,
};
use crate::{
    outbound::Outbound,
    record::{Key, Record},
    store::{
        backend::{Attempt, Change, Decide, Read, Scan, Store, TIME_TO_LOG_IN, Write},
        error::{Cause, Error, Outage},
    },
    task::finish_all,
    timeouts,
};

pub struct DynamoDb {
    pub client: Client,
    table: String,
    /// With throttling, in one step of a batch or a list.
    patience: Duration,
}

impl DynamoDb {
    pub async fn open(table: &str, outbound: &Outbound) -> anyhow::Result<Self> {
        let longest_call = outbound.timeout.max(TIME_TO_LOG_IN);
        let sdk_timeouts = TimeoutConfig::builder()
            .connect_timeout(timeouts::dynamodb_connect(outbound.timeout))
            .operation_timeout(longest_call);
        let retries = RetryConfig::standard()
            .with_max_attempts(2)
            .with_initial_backoff(Duration::from_millis(25));
        let aws = aws_config::from_env()
            .http_client(transport::http_client(outbound, longest_call))
            .timeout_config(sdk_timeouts.build())
            .retry_config(retries)
            // Our transport takes a body whole, which that guard would take for a stalled upload.
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .load()
            .await;
        ensure!(
            aws.region().is_some(),
            "AWS_REGION: not set, and DynamoDB needs a region"
        );
        Ok(Self {
            client: Client::new(&aws),
            table: table.into(),
            patience: timeouts::dynamodb_throttling(outbound.timeout),
        })
    }

    /// The caller of a single write is told at once, and can try again as well as we can.
    fn patience_for<T>(&self, writes: &[T]) -> Duration {
        self.patience * u32::from(writes.len() > 1)
    }

    async fn get_item(&self, key: &Key) -> Result<Option<Item>, Outage> {
        let get = self.client.get_item().table_name(&self.table);
        let get = get.set_key(Some(item::key(key))).consistent_read(true);
        let found = get.send().await.map_err(|e| outage("GetItem", e))?.item;
        if found.as_ref().is_some_and(|item| !item::is_of(item, key)) {
            let detail = "GetItem: the answer, another key's item, was not DynamoDB's";
            return Err(Outage::new(Cause::Unreachable, detail));
        }
        Ok(found)
    }

    /// `None` if the condition did not hold.
    async fn put_item(&self, item: Item, condition: Condition) -> Result<Option<()>, Outage> {
        let put = (self
            .client
            .put_item()
            .table_name(&self.table)
            .set_item(Some(item)))
        .set_condition_expression(condition.expression)
        .set_expression_attribute_values(condition.values);
        let answer = put.customize().config_override(only_once()).send().await;
        if_held("PutItem", answer.map(drop))
    }

    /// The old item, if there was one. `None` if the condition did not hold.
    async fn delete_item(&self, key: &Key, condition: Condition) -> Result<Option<Item>, Outage> {
        let delete = (self.client.delete_item().table_name(&self.table))
            .set_key(Some(item::key(key)))
            .return_values(ReturnValue::AllOld)
            .set_condition_expression(condition.expression)
            .set_expression_attribute_values(condition.values);
        let answer = delete.customize().config_override(only_once()).send().await;
        if_held(
            "DeleteItem",
            answer.map(|it| it.attributes.unwrap_or_default()),
        )
    }
}

/// A second attempt could undo a later write from another pod, or find its own delete done.
fn only_once() -> aws_sdk_dynamodb::config::Builder {
    aws_sdk_dynamodb::config::Builder::default().retry_config(RetryConfig::disabled())
}

fn if_held<T, E: ProvideErrorMetadata>(
    operation: &str,
    answer: Result<T, SdkError<E>>,
) -> Result<Option<T>, Outage> {
    match answer {
        Ok(answer) => Ok(Some(answer)),
        Err(error) if error.code() == Some("ConditionalCheckFailedException") => Ok(None),
        Err(error) => Err(outage(operation, error)),
    }
}

fn unconditional<T>(answer: Option<T>) -> Result<T, Outage> {
    answer.ok_or_else(|| Outage::new(Cause::Refused, "it failed a condition that was not set"))
}

#[async_trait]
impl Store for DynamoDb {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        let found = self.get_item(key).await?;
        let live = found.as_ref().map(item::decode).transpose()?.flatten();
        Ok(Read {
            record: live.map(|live| live.record),
            lease: None,
        })
    }

    /// `BatchWriteItem` would need another right, and leaves items unprocessed.
    fn step(&self) -> usize {
        25
    }

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage> {
        let puts = writes.iter().map(|write| async {
            let item = item::encode(&write.key, &write.attributes, write.expiry.time());
            let put = || self.put_item(item.clone(), Condition::default());
            unconditional(patiently(self.patience_for(writes), put).await?)
        });
        finish_all(puts).await.map(drop)
    }

    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage> {
        let deletes = keys.iter().map(|key| async {
            let delete = || self.delete_item(key, Condition::default());
            let old = unconditional(patiently(self.patience_for(keys), delete).await?)?;
            Ok(!old.is_empty() && !matches!(item::decode(&old), Ok(None)))
        });
        finish_all(deletes).await
    }

    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error> {
        let seen = self.get_item(key).await?;
        let old = seen.as_ref().map(item::decode).transpose()?.flatten();
        let Some(change) = decide(old.as_ref().map(|old| &old.record)) else {
            return Ok(Attempt::Declined);
        };
        let condition = Condition::still(seen.as_ref(), old.is_some());
        let made = match change {
            Change::Delete => self.delete_item(key, condition).await?.map(|_| None),
            Change::Write(attributes, ttl) => {
                let (expires, expiry) = match (ttl, old) {
                    (Some(ttl), _) => (
                        Instant::now() + ttl.duration(),
                        SystemTime::now() + ttl.duration(),
                    ),
                    (None, Some(old)) => (old.record.expires, old.expiry),
                    (None, None) => return Ok(Attempt::Declined),
                };
                let put = self.put_item(item::encode(key, &attributes, expiry), condition);
                put.await?.map(|()| {
                    Some(Record {
                        attributes,
                        expires,
                    })
                })
            }
        };
        Ok(made.map_or(Attempt::Raced, Attempt::Made))
    }

    async fn scan(&self, start: &str) -> Result<Box<dyn Scan>, Outage> {
        Ok(Box::new(TableScan::new(
            self.client.scan().table_name(&self.table),
            start,
            self.patience,
        )))
    }
}
