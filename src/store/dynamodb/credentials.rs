//! Keeps the AWS credentials fresh in the background, so that no request refreshes them.
//!
//! The SDK's own cache refreshes inside a request, which then fails if STS is slow, although the
//! old credentials still work. Its providers also read their token and profile files with blocking
//! calls. So each refresh runs on a thread of its own.

use std::{
    io,
    pin::pin,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use aws_sdk_dynamodb::config::{
    ConfigBag, ProvideCredentials, RuntimeComponents, SharedCredentialsProvider,
};
use aws_smithy_runtime_api::client::identity::{
    Identity, IdentityFuture, ResolveCachedIdentity, SharedIdentityResolver,
};
use tokio::{
    sync::{oneshot, watch},
    time::{sleep, timeout},
};

use super::failure::from_credentials_error;
use crate::{
    ops::Dependency,
    store::error::{Cause, Outage},
    task::{AbortOnDrop, Backoff, new_runtime},
    timeouts,
};

const MIN_REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const MAX_REFRESH_INTERVAL: Duration = Duration::from_secs(15 * 60);

/// This is `None` until the first attempt to get credentials has ended.
type Current = Option<Result<Identity, Outage>>;

/// Takes the place of the SDK's cache of credentials.
pub(super) struct BackgroundCredentials {
    current: watch::Receiver<Current>,
    /// The credentials that DynamoDB last refused as expired.
    rejected: watch::Sender<Option<Identity>>,
    call_timeout: Duration,
    _refresher: AbortOnDrop,
}

impl BackgroundCredentials {
    pub fn start(
        provider: SharedCredentialsProvider,
        call_timeout: Duration,
        health: Arc<Dependency>,
    ) -> Self {
        let (publish, current) = watch::channel(None);
        let (rejected, rejections) = watch::channel(None);
        let refresher = CredentialRefresher {
            provider,
            call_timeout,
            health,
            current: publish,
            rejections,
        };
        Self {
            current,
            rejected,
            call_timeout,
            _refresher: AbortOnDrop::spawn(refresher.keep_fresh()),
        }
    }
}

impl std::fmt::Debug for BackgroundCredentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("BackgroundCredentials")
    }
}

impl ResolveCachedIdentity for BackgroundCredentials {
    fn resolve_cached_identity<'a>(
        &'a self,
        _: SharedIdentityResolver,
        _: &'a RuntimeComponents,
        _: &'a ConfigBag,
    ) -> IdentityFuture<'a> {
        IdentityFuture::new(async {
            let mut current = self.current.clone();
            let first = current.wait_for(Option::is_some);
            let _ = timeout(timeouts::first_credentials(self.call_timeout), first).await;
            let result = current.borrow().clone();
            let result = result.unwrap_or_else(|| Err(no_response()));
            Ok(result.map_err(|outage| outage.context("cannot get AWS credentials"))?)
        })
    }

    fn invalidate(&self, rejected: &Identity, _: &RuntimeComponents, _: &ConfigBag) {
        self.rejected.send_replace(Some(rejected.clone()));
    }
}

struct CredentialRefresher {
    provider: SharedCredentialsProvider,
    call_timeout: Duration,
    health: Arc<Dependency>,
    current: watch::Sender<Current>,
    rejections: watch::Receiver<Option<Identity>>,
}

impl CredentialRefresher {
    async fn keep_fresh(self) {
        let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(5));
        let mut stuck_timeout = self.call_timeout;
        loop {
            let mut fetch = pin!(fetch_on_new_thread(
                self.provider.clone(),
                self.call_timeout
            ));
            let mut fetched = timeout(self.call_timeout, &mut fetch).await;
            if fetched.is_err() {
                self.fail(no_response());
                fetched = timeout(stuck_timeout, fetch).await;
            }
            match fetched {
                Ok(Ok(identity)) => {
                    self.health.call_succeeded();
                    self.current.send_replace(Some(Ok(identity.clone())));
                    backoff.reset();
                    stuck_timeout = self.call_timeout;
                    self.wait_until_due(&identity).await;
                }
                Ok(Err(outage)) => {
                    self.fail(outage);
                    backoff.pause().await;
                }
                // The thread is stuck in a read, perhaps for ever. The next gets ten times as long,
                // so a replaced file is found in the end, yet a year's hang leaves under ten threads.
                Err(_) => stuck_timeout = stuck_timeout.saturating_mul(10),
            }
        }
    }

    /// The old credentials stay in use until DynamoDB refuses them. Their stated expiry does not
    /// decide it, because AWS may extend it during an outage.
    fn fail(&self, outage: Outage) {
        self.health.call_failed(&outage);
        let rejected = self.rejections.borrow().clone();
        self.current.send_modify(|current| {
            if !matches!(current, Some(Ok(identity)) if !is_same(&rejected, identity)) {
                *current = Some(Err(outage));
            }
        });
    }

    /// Waits for half of the time that the credentials have left, or until they are refused.
    async fn wait_until_due(&self, identity: &Identity) {
        let expiry = identity.expiration();
        let left = expiry.and_then(|expiry| expiry.duration_since(SystemTime::now()).ok());
        let interval = left.map_or(MAX_REFRESH_INTERVAL, |left| {
            MAX_REFRESH_INTERVAL.min(left / 2)
        });
        let mut rejections = self.rejections.clone();
        let refused = async { drop(rejections.wait_for(|it| is_same(it, identity)).await) };
        let _ = tokio::join!(sleep(MIN_REFRESH_INTERVAL), timeout(interval, refused));
    }
}

async fn fetch_on_new_thread(
    provider: SharedCredentialsProvider,
    call_timeout: Duration,
) -> Result<Identity, Outage> {
    let fetch = async move {
        let fetched = timeout(call_timeout, provider.provide_credentials()).await;
        let credentials = fetched.map_err(|_| no_response())?;
        Ok(credentials.map_err(|e| from_credentials_error(&e))?.into())
    };
    let (sender, result) = oneshot::channel();
    let run = move || -> io::Result<()> {
        let _ = sender.send(new_runtime(1)?.block_on(fetch));
        Ok(())
    };
    // If the thread or its runtime cannot start, the sender is dropped.
    let _ = thread::Builder::new()
        .name("aws-credentials".into())
        .spawn(run);
    let no_thread = |_| Outage::new(Cause::Login, "the thread that fetches them failed");
    result.await.map_err(no_thread)?
}

fn is_same(rejected: &Option<Identity>, identity: &Identity) -> bool {
    rejected.as_ref().is_some_and(|it| it.ptr_eq(identity))
}

fn no_response() -> Outage {
    let detail = "no response from their provider, such as STS, or from a file that it reads";
    Outage::new(Cause::Unreachable, detail)
}
