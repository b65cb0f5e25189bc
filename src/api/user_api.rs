//! What one listener's user routes share, and the self-read.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::HeaderMap;

use super::{
    failure::Failure,
    partitions,
    quotas::Quotas,
    reply::{self, Reply},
};
use crate::{
    auth::{self, Auth, Caller, Token},
    config,
    mirror::Mirror,
    ops::{AuthState, RequestIds},
    record::{KeyPrefix, Partition, Rules, Ttl},
    store::Records,
    timeouts,
};

pub struct UserApi {
    pub(super) auth: Auth,
    pub(super) records: Arc<Records>,
    /// Only while moving in.
    pub(super) mirror: Option<Mirror>,
    pub(super) prefix: KeyPrefix,
    pub(super) default_ttl: Ttl,
    pub(super) rules: Arc<Rules>,
    /// A little under `SIDECAR_TIMEOUT`.
    pub(super) patience: Duration,
    pub(super) quotas: Quotas,
}

impl UserApi {
    pub fn new(
        config: &config::UserApi,
        timeout: Duration,
        auth: Auth,
        records: Arc<Records>,
        mirror: Option<Mirror>,
    ) -> Self {
        Self {
            auth,
            records,
            mirror,
            prefix: config.store.prefix.clone(),
            default_ttl: config.default_ttl,
            rules: config.rules.clone().into(),
            patience: timeouts::request(timeout),
            quotas: Quotas::new(),
        }
    }

    /// What OPA calls on every decision.
    pub async fn read_own(
        &self,
        headers: &HeaderMap,
        auth_state: &AuthState,
        ids: &RequestIds,
        received: Instant,
    ) -> Result<Reply, Failure> {
        let partition = &partitions::one(headers)?;
        let token = &Token::of(headers).map_err(auth::Error::from)?;
        let caller = self.caller(token, partition, ids, received);
        let user = self.auth.reader(caller).await?;
        auth_state.set_verified();
        let key = self.prefix.key(partition, &user);
        let (record, now) = self.records.get(&key, caller.deadline).await?;
        Ok(reply::record(&record.ok_or(Failure::NoRecord)?, now))
    }

    pub(super) fn caller<'a>(
        &self,
        token: &'a Token,
        partition: &'a Partition,
        ids: &'a RequestIds,
        received: Instant,
    ) -> Caller<'a> {
        Caller {
            token,
            partition,
            correlation_id: ids.correlation_header(),
            deadline: received + self.patience,
        }
    }
}
