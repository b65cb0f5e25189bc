//! Stores user records in a DynamoDB table, through the AWS SDK.

mod credentials;
mod failure;
mod item;
mod scan;
mod transport;

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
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

use self::{
    credentials::BackgroundCredentials,
    failure::retry_throttled,
    item::{DynamoItem, ItemCondition},
    scan::TableScan,
};
pub use self::{
    failure::to_outage,
    item::{HASH_KEY, TTL_ATTRIBUTE},
};
use crate::{
    ops::Metrics,
    outbound::Outbound,
    record::{Expiry, Key, Record},
    store::{
        backend::{Attempt, Backend, Change, Decide, LOGIN_TIMEOUT, Read, Scan, Write},
        error::{Cause, Error, Outage},
    },
    task::finish_all,
    timeouts,
};

pub struct DynamoDb {
    pub client: Client,
    table: String,
    /// How long a compare-and-set, or one step of a batch or a list, is retried while DynamoDB throttles it.
    throttle_timeout: Duration,
}

impl DynamoDb {
    pub async fn open(table: &str, outbound: &Outbound, metrics: &Metrics) -> anyhow::Result<Self> {
        let longest_call = outbound.timeout.max(LOGIN_TIMEOUT);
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
            // Our client copies a request body instead of polling it, which looks like a stall.
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .load()
            .await;
        ensure!(
            aws.region().is_some(),
            "AWS_REGION: not set, and DynamoDB needs a region"
        );
        let credentials = BackgroundCredentials::start(
            aws.credentials_provider()
                .context("the AWS SDK has no credentials provider")?,
            longest_call,
            metrics.dependency("aws_credentials", format_args!("dynamodb://{table}")),
        );
        let config = aws_sdk_dynamodb::config::Builder::from(&aws)
            // The first client's connections run on the threads that fetch credentials, which may block.
            .http_client(transport::http_client(outbound, longest_call))
            .identity_cache(credentials);
        Ok(Self {
            client: Client::from_conf(config.build()),
            table: table.into(),
            throttle_timeout: timeouts::dynamodb_throttling(outbound.timeout),
        })
    }

    /// A single plain write is not retried, because its client can do that just as well.
    fn throttle_timeout_for(&self, writes: usize) -> Duration {
        if writes > 1 {
            self.throttle_timeout
        } else {
            Duration::ZERO
        }
    }

    async fn get_item(&self, key: &Key) -> Result<Option<DynamoItem>, Outage> {
        let get = self.client.get_item().table_name(&self.table);
        let get = get.set_key(Some(item::key(key))).consistent_read(true);
        let found = get.send().await.map_err(|e| to_outage("GetItem", e))?.item;
        if found.as_ref().is_some_and(|item| !item::has_key(item, key)) {
            let detail =
                "GetItem: the response holds another key's item, so it is not from DynamoDB";
            return Err(Outage::new(Cause::Unreachable, detail));
        }
        Ok(found)
    }

    /// Returns `None` if the condition failed.
    async fn put_item(
        &self,
        item: DynamoItem,
        condition: ItemCondition,
    ) -> Result<Option<()>, Outage> {
        let put = self
            .client
            .put_item()
            .table_name(&self.table)
            .set_item(Some(item))
            .set_condition_expression(condition.expression)
            .set_expression_attribute_values(condition.values);
        let result = put.customize().config_override(no_retries()).send().await;
        unless_condition_failed("PutItem", result.map(drop))
    }

    /// Returns the old item, which is empty if there was none, or `None` if the condition failed.
    async fn delete_item(
        &self,
        key: &Key,
        condition: ItemCondition,
    ) -> Result<Option<DynamoItem>, Outage> {
        let delete = self
            .client
            .delete_item()
            .table_name(&self.table)
            .set_key(Some(item::key(key)))
            .return_values(ReturnValue::AllOld)
            .set_condition_expression(condition.expression)
            .set_expression_attribute_values(condition.values);
        let result = delete
            .customize()
            .config_override(no_retries())
            .send()
            .await;
        let old = result.map(|output| output.attributes.unwrap_or_default());
        unless_condition_failed("DeleteItem", old)
    }
}

/// A retried put could undo a later write from another pod, and a retried delete could report that
/// there was no record.
fn no_retries() -> aws_sdk_dynamodb::config::Builder {
    aws_sdk_dynamodb::config::Builder::default().retry_config(RetryConfig::disabled())
}

fn unless_condition_failed<T, E: ProvideErrorMetadata>(
    operation: &str,
    result: Result<T, SdkError<E>>,
) -> Result<Option<T>, Outage> {
    match result {
        Ok(output) => Ok(Some(output)),
        Err(error) if error.code() == Some("ConditionalCheckFailedException") => Ok(None),
        Err(error) => Err(to_outage(operation, error)),
    }
}

fn unexpected_condition() -> Outage {
    let detail = "DynamoDB reported a failed condition for a write that had none";
    Outage::new(Cause::Other, detail)
}

#[async_trait]
impl Backend for DynamoDb {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        let found = self.get_item(key).await?;
        let unexpired = found
            .as_ref()
            .map(|it| item::decode(it, key.is_record()))
            .transpose()?
            .flatten();
        Ok(Read {
            record: unexpired.map(|unexpired| unexpired.record),
            lease: None,
        })
    }

    /// A batch is sent as this many parallel requests. `BatchWriteItem` would need another IAM
    /// permission, and can leave items unprocessed.
    fn max_batch_size(&self) -> usize {
        25
    }

    async fn put_all(&self, writes: &[Write]) -> Result<(), Outage> {
        let timeout = self.throttle_timeout_for(writes.len());
        let puts = writes.iter().map(|write| async {
            let item = item::encode(&write.key, &write.attributes, write.expiry);
            let put = || self.put_item(item.clone(), ItemCondition::default());
            retry_throttled(timeout, put)
                .await?
                .ok_or_else(unexpected_condition)
        });
        finish_all(puts).await.map(drop)
    }

    async fn delete_all(&self, keys: &[Key]) -> Result<Vec<bool>, Outage> {
        let timeout = self.throttle_timeout_for(keys.len());
        let deletes = keys.iter().map(|key| async {
            let delete = || self.delete_item(key, ItemCondition::default());
            let old = retry_throttled(timeout, delete).await?;
            let old = old.ok_or_else(unexpected_condition)?;
            Ok(!old.is_empty() && !matches!(item::decode(&old, key.is_record()), Ok(None)))
        });
        finish_all(deletes).await
    }

    /// Throttling is waited out, because a sync makes one of these for each user.
    async fn try_change(&self, key: &Key, decide: Decide<'_>) -> Result<Attempt, Error> {
        let timeout = self.throttle_timeout;
        let stored = retry_throttled(timeout, || self.get_item(key)).await?;
        let old = stored
            .as_ref()
            .map(|it| item::decode(it, key.is_record()))
            .transpose()?
            .flatten();
        let Some(change) = decide(old.as_ref().map(|old| &old.record)) else {
            return Ok(Attempt::Declined);
        };
        let condition = ItemCondition::unchanged(stored.as_ref(), old.is_some());
        let applied = match change {
            Change::Delete => {
                let delete = || self.delete_item(key, condition.clone());
                retry_throttled(timeout, delete).await?.map(|_| None)
            }
            Change::Write(attributes, expiry) => {
                let (expires, expiry) = match (expiry, old) {
                    (Some(expiry), _) => (Instant::now() + expiry.remaining(), expiry),
                    (None, Some(old)) => (old.record.expires, Expiry::At(old.expiry)),
                    (None, None) => return Ok(Attempt::Declined),
                };
                let item = item::encode(key, &attributes, expiry);
                let put = || self.put_item(item.clone(), condition.clone());
                retry_throttled(timeout, put).await?.map(|()| {
                    Some(Record {
                        attributes,
                        expires,
                    })
                })
            }
        };
        Ok(applied.map_or(Attempt::Conflict, Attempt::Applied))
    }

    async fn scan(&self, prefix: &Key) -> Result<Box<dyn Scan>, Outage> {
        let request = self.client.scan().table_name(&self.table);
        let scan = TableScan::new(request, prefix, self.throttle_timeout);
        Ok(Box::new(scan))
    }
}
