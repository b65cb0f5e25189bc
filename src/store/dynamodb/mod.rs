//! Records in a DynamoDB table.

mod item;

use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use aws_config::{retry::RetryConfig, timeout::TimeoutConfig};
use aws_sdk_dynamodb::{
    Client,
    config::SharedHttpClient,
    error::{ProvideErrorMetadata, SdkError},
    types::ReturnValue,
};
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore, rustls_provider::CryptoMode};
use base64::{Engine, prelude::BASE64_STANDARD};
pub use item::{HASH_KEY, TTL_ATTRIBUTE};

use super::{Cause, Error, Outage, Read, Store};
use crate::{
    ops::with_causes,
    outbound::Outbound,
    record::{Attributes, Key, Ttl},
};

pub struct DynamoDb {
    pub client: Client,
    table: String,
}

impl DynamoDb {
    pub async fn open(table: &str, outbound: &Outbound) -> anyhow::Result<Self> {
        // A first call may have to fetch credentials. Requests stop waiting at their own deadline.
        let timeouts = TimeoutConfig::builder()
            .connect_timeout(outbound.timeout / 2)
            .operation_timeout(outbound.timeout.max(Duration::from_secs(10)));
        let retries = RetryConfig::standard()
            .with_max_attempts(2)
            .with_initial_backoff(Duration::from_millis(25));
        let aws = aws_config::from_env()
            .http_client(http_client(outbound)?)
            .timeout_config(timeouts.build())
            .retry_config(retries)
            .load()
            .await;
        ensure!(
            aws.region().is_some(),
            "AWS_REGION: not set, and DynamoDB needs a region"
        );
        Ok(Self {
            client: Client::new(&aws),
            table: table.into(),
        })
    }
}

fn http_client(outbound: &Outbound) -> anyhow::Result<SharedHttpClient> {
    let mut roots = TrustStore::default();
    for root in &outbound.extra_roots {
        let base64 = BASE64_STANDARD.encode(root);
        roots.add_pem_certificate(format!(
            "-----BEGIN CERTIFICATE-----\n{base64}\n-----END CERTIFICATE-----\n"
        ));
    }
    let tls = TlsContext::builder()
        .with_trust_store(roots)
        .build()
        .context("SIDECAR_CA_FILE")?;
    let builder =
        aws_smithy_http_client::Builder::new().tls_provider(Provider::Rustls(CryptoMode::AwsLc));
    Ok(builder.tls_context(tls).build_https())
}

/// A second attempt could undo a later write from another pod, or find its own delete done.
fn only_once() -> aws_sdk_dynamodb::config::Builder {
    aws_sdk_dynamodb::config::Builder::default().retry_config(RetryConfig::disabled())
}

#[async_trait]
impl Store for DynamoDb {
    async fn get(&self, key: &Key) -> Result<Read, Error> {
        let get = self
            .client
            .get_item()
            .table_name(&self.table)
            .set_key(Some(item::key(key)));
        let found = get
            .consistent_read(true)
            .send()
            .await
            .map_err(|e| outage("GetItem", e))?
            .item;
        Ok(Read {
            record: found.as_ref().map(item::decode).transpose()?.flatten(),
            lease: None,
        })
    }

    async fn put(&self, key: &Key, attributes: &Attributes, ttl: Ttl) -> Result<(), Outage> {
        let put = self
            .client
            .put_item()
            .table_name(&self.table)
            .set_item(Some(item::encode(key, attributes, ttl)));
        put.customize()
            .config_override(only_once())
            .send()
            .await
            .map_err(|e| outage("PutItem", e))?;
        Ok(())
    }

    async fn delete(&self, key: &Key) -> Result<bool, Outage> {
        let delete = self
            .client
            .delete_item()
            .table_name(&self.table)
            .set_key(Some(item::key(key)));
        let delete = delete
            .return_values(ReturnValue::AllOld)
            .customize()
            .config_override(only_once());
        let old = delete
            .send()
            .await
            .map_err(|e| outage("DeleteItem", e))?
            .attributes;
        Ok(old.is_some_and(|old| !old.is_empty() && !matches!(item::decode(&old), Ok(None))))
    }
}

/// Takes only the code of an error reply, whose message may quote an item or a session token.
pub fn outage<E: ProvideErrorMetadata>(operation: &str, error: SdkError<E>) -> Outage {
    let outage = match &error {
        SdkError::ServiceError(reply) => {
            let status = reply.raw().status().as_u16();
            let code = reply.err().code().unwrap_or("an error");
            Outage::new(
                cause_of(code),
                format_args!("answered {code} (HTTP {status})"),
            )
        }
        SdkError::DispatchFailure(failure) => {
            let text = failure
                .as_connector_error()
                .map(|error| with_causes(error))
                .unwrap_or_default();
            match text.contains("credentials") {
                true => Outage::new(Cause::Login, text),
                false => Outage::in_transport(text),
            }
        }
        SdkError::TimeoutError(_) => Outage::late(),
        _ => Outage::new(Cause::Refused, "the answer was not DynamoDB's"),
    };
    outage.at(operation)
}

fn cause_of(code: &str) -> Cause {
    match code {
        "ResourceNotFoundException" => Cause::MissingTable,
        "AccessDeniedException" => Cause::Permission,
        "ProvisionedThroughputExceededException"
        | "ThrottlingException"
        | "RequestLimitExceeded" => Cause::Throttled,
        "UnrecognizedClientException" | "InvalidSignatureException" | "ExpiredTokenException" => {
            Cause::Login
        }
        _ => Cause::Refused,
    }
}
