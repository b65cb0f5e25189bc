//! Converts the AWS SDK's errors to outages, and retries throttled requests.
//!
//! The SDK's messages may quote an item or a token, so only error codes are passed on.

use std::{
    error::Error,
    io,
    time::{Duration, Instant},
};

use aws_sdk_dynamodb::error::{ErrorMetadata, ProvideErrorMetadata, SdkError};

use crate::{
    outbound::Unreachable,
    store::error::{Cause, Outage},
    task::Backoff,
    timeouts,
};

/// Retries for up to `timeout` while DynamoDB throttles. Otherwise a long job would fail part way,
/// and each rerun would use up the table's capacity on the same first part. A throttled request did
/// not apply, so even a write is safe to repeat.
pub(super) async fn retry_throttled<T, F: Future<Output = Result<T, Outage>>>(
    timeout: Duration,
    call: impl Fn() -> F,
) -> Result<T, Outage> {
    let timeout = timeouts::within_store_call(timeout);
    let began = Instant::now();
    let (first, longest) = timeouts::throttling_pauses(timeout);
    let mut backoff = Backoff::new(first, longest);
    loop {
        match call().await {
            Err(outage) if outage.cause == Cause::Throttled && began.elapsed() < timeout => {
                let left = timeout.saturating_sub(began.elapsed());
                let _ = tokio::time::timeout(left, backoff.pause()).await;
            }
            result => return result,
        }
    }
}

pub fn to_outage<E: ProvideErrorMetadata>(operation: &str, error: SdkError<E>) -> Outage {
    let outage = match &error {
        SdkError::ServiceError(reply) if is_about_kms(reply.err()) => Outage::new(
            Cause::EncryptionKey,
            "KMS refused the use of the table's key",
        ),
        SdkError::ServiceError(reply) => {
            from_response(reply.raw().status().as_u16(), reply.err().code())
        }
        SdkError::ResponseError(reply) => from_response(reply.raw().status().as_u16(), None),
        SdkError::TimeoutError(_) => Outage::timed_out(),
        SdkError::DispatchFailure(failure) => match failure.as_connector_error() {
            Some(error) => from_dispatch_error(error),
            None => bad_endpoint(),
        },
        _ => bad_endpoint(),
    };
    outage.context(operation)
}

fn from_response(status: u16, code: Option<&str>) -> Outage {
    let code = code.filter(|code| is_error_code(code));
    let cause = match (code.and_then(cause_of), status) {
        (Some(cause), _) => cause,
        (None, 408 | 500 | 502..=504) => Cause::Failing,
        (None, 429) => Cause::Throttled,
        (None, 400) if code.is_some_and(|code| code.ends_with("Exception")) => Cause::Other,
        (None, _) => {
            let text = format_args!("the response (HTTP {status}) is not from DynamoDB");
            return Outage::new(Cause::Unreachable, text);
        }
    };
    match code {
        Some(code) => Outage::new(
            cause,
            format_args!("DynamoDB returned {code} (HTTP {status})"),
        ),
        None => Outage::new(cause, format_args!("DynamoDB returned HTTP {status}")),
    }
}

fn is_error_code(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

fn cause_of(code: &str) -> Option<Cause> {
    Some(match code.strip_suffix("Exception").unwrap_or(code) {
        "ResourceNotFound" => Cause::MissingTable,
        "AccessDenied" => Cause::Permission,
        "ProvisionedThroughputExceeded" | "Throttling" | "RequestLimitExceeded" => Cause::Throttled,
        "UnrecognizedClient"
        | "InvalidSignature"
        | "IncompleteSignature"
        | "MissingAuthenticationToken"
        | "InvalidClientTokenId"
        | "ExpiredToken" => Cause::Login,
        "InternalServerError"
        | "InternalFailure"
        | "ServiceUnavailable"
        | "ReplicatedWriteConflict"
        | "TransactionConflict" => Cause::Failing,
        // The endpoint belongs to some other AWS service.
        "UnknownOperation" | "InvalidAction" => Cause::Unreachable,
        _ => return None,
    })
}

/// DynamoDB uses a table's KMS key with its caller's rights, and passes on KMS's refusal under one
/// of its own error codes. Only the message tells the two apart.
fn is_about_kms(error: &impl ProvideErrorMetadata) -> bool {
    let message = error.message().unwrap_or_default();
    message.starts_with("KMS ")
        || (error.code() == Some("AccessDeniedException") && message.contains("kms:Decrypt"))
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

fn network_outage(error: &(dyn Error + 'static)) -> Option<Outage> {
    let failure = causes(error).find_map(|cause| cause.downcast_ref::<Unreachable>());
    failure.map(Outage::from_transport)
}

/// Explains a request that got no response: there were no credentials, or the network failed.
fn from_dispatch_error(error: &(dyn Error + 'static)) -> Outage {
    let no_credentials = causes(error).find_map(|cause| cause.downcast_ref::<Outage>().cloned());
    no_credentials
        .or_else(|| network_outage(error))
        .unwrap_or_else(bad_endpoint)
}

pub(super) fn from_credentials_error(error: &(dyn Error + 'static)) -> Outage {
    network_outage(error).unwrap_or_else(|| {
        let reason = causes(error).find_map(why_no_credentials);
        let reason = reason.unwrap_or_else(|| "the credentials provider returned none".into());
        Outage::new(Cause::Login, reason)
    })
}

fn why_no_credentials(cause: &(dyn Error + 'static)) -> Option<String> {
    if let Some(error) = cause.downcast_ref::<io::Error>() {
        return Some(format!("cannot read the token file: {}", error.kind()));
    }
    let text = cause.to_string();
    let code = match cause.downcast_ref::<ErrorMetadata>() {
        Some(reply) => reply.code(),
        // The text of a documented STS error starts with its code.
        None => text
            .split([':', ' '])
            .next()
            .filter(|name| name.ends_with("Exception")),
    };
    if let Some(code) = code.filter(|code| is_error_code(code)) {
        return Some(format!("STS returned {code}"));
    }
    let reasons = [
        ("not enabled", "none are set, and the pod has no role"),
        (
            "not properly configured",
            "the AWS_* variables or the AWS profile are not valid",
        ),
        ("timed out", "the credentials provider timed out"),
    ];
    let found = reasons.iter().find(|(phrase, _)| text.contains(phrase));
    found.map(|(_, reason)| (*reason).into())
}

fn bad_endpoint() -> Outage {
    let text = "AWS_REGION and AWS_ENDPOINT_URL do not form a valid URL";
    Outage::new(Cause::Unreachable, text)
}
