//! Lists the records of one partition. DynamoDB reads the whole table, and then filters each page.

use std::time::Duration;

use async_trait::async_trait;
use aws_sdk_dynamodb::{operation::scan::builders::ScanFluentBuilder, types::AttributeValue::S};

use super::{
    failure::{retry_throttled, to_outage},
    item::{self, DynamoItem, HASH_KEY},
};
use crate::{
    record::Key,
    store::{
        backend::{Listed, Scan},
        error::Outage,
    },
};

const PAGE_ITEMS: i32 = 1000;

pub(super) struct TableScan {
    /// The request for the next page, or `None` after the last one.
    next: Option<ScanFluentBuilder>,
    prefix: Key,
    throttle_timeout: Duration,
}

impl TableScan {
    pub fn new(request: ScanFluentBuilder, prefix: &Key, throttle_timeout: Duration) -> Self {
        let scan = request
            .consistent_read(true)
            .limit(PAGE_ITEMS)
            .filter_expression(format!("begins_with({HASH_KEY}, :prefix)"))
            .expression_attribute_values(":prefix", S(prefix.as_str().into()));
        Self {
            next: Some(scan),
            prefix: prefix.clone(),
            throttle_timeout,
        }
    }

    fn listed(&self, item: &DynamoItem) -> Option<Listed> {
        let user = item
            .get(HASH_KEY)?
            .as_s()
            .ok()?
            .strip_prefix(self.prefix.as_str())?;
        let decoded = item::decode(item, self.prefix.is_record()).transpose()?;
        Some(Listed {
            user: user.into(),
            record: decoded.map(|it| (it.record.attributes, it.expiry)),
        })
    }
}

#[async_trait]
impl Scan for TableScan {
    async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Outage> {
        let Some(scan) = self.next.clone() else {
            return Ok(None);
        };
        let read = || async { scan.clone().send().await.map_err(|e| to_outage("Scan", e)) };
        let page = retry_throttled(self.throttle_timeout, read).await;
        let page = page.map_err(|outage| outage.or_missing_right("dynamodb:Scan"))?;
        let listed = page
            .items()
            .iter()
            .filter_map(|item| self.listed(item))
            .collect();
        let last = page.last_evaluated_key.filter(|key| !key.is_empty());
        self.next = last.map(|key| scan.set_exclusive_start_key(Some(key)));
        Ok(Some(listed))
    }
}
