//! The state that one listener's user routes share, and the self-read: a user's own record.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, StatusCode};

use super::{
    admin_tasks::AdminTasks,
    error::ApiError,
    reply::{self, Reply},
    request::{self, RequestContext},
};
use crate::{
    auth::{self, Actor, AdminRight, Auth, Caller, Token},
    config,
    mirror::Mirror,
    ops::AuditedAttributes,
    record::{KeyPrefix, Partition, Rules, Ttl, UserId},
    store::{OverrideStore, Records},
    timeouts,
};

pub struct UserApi {
    auth: Auth,
    pub(super) records: Arc<Records>,
    pub(super) overrides: OverrideStore,
    pub(super) audited: AuditedAttributes,
    /// This is set while `SIDECAR_MIRROR_WRITES` is on.
    pub(super) mirror: Option<Mirror>,
    pub(super) prefix: KeyPrefix,
    pub(super) default_ttl: Ttl,
    pub(super) rules: Arc<Rules>,
    /// How long a request, or one step of a batch or a list, may take.
    pub(super) timeout: Duration,
    pub(super) admin_tasks: AdminTasks,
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
            overrides: OverrideStore::new(records.clone(), config.store.prefix.clone()),
            audited: AuditedAttributes(config.audit_values.clone()),
            records,
            mirror,
            prefix: config.store.prefix.clone(),
            default_ttl: config.default_ttl,
            rules: config.rules.clone().into(),
            timeout: timeouts::request(timeout),
            admin_tasks: AdminTasks::new(),
        }
    }

    /// Returns the record of the user whose token this is, with its overrides applied. OPA calls
    /// this on every decision.
    pub(super) async fn read_own(
        &self,
        headers: &HeaderMap,
        context: &RequestContext,
    ) -> Result<Reply, ApiError> {
        let partition = request::single_partition(headers)?;
        let token = Token::from_headers(headers).map_err(auth::Error::from)?;
        let user = self.reader(&token, &partition, context).await?;
        let effective = self
            .overrides
            .effective(&partition, &user, self.deadline(context));
        let (record, now) = effective.await?.ok_or(ApiError::NoRecord)?;
        Ok(reply::record(&record, now))
    }

    pub(super) fn schema(&self) -> Result<Reply, ApiError> {
        let schema = self.rules.schema.as_ref().ok_or(ApiError::NoSchema)?;
        Ok(reply::json(StatusCode::OK, schema.as_json().to_owned()))
    }

    /// Returns the caller's id, if they may read their own record.
    pub(super) async fn reader(
        &self,
        token: &Token<'_>,
        partition: &Partition,
        context: &RequestContext,
    ) -> Result<UserId, auth::Error> {
        let user = self
            .auth
            .reader(self.caller(token, partition, context))
            .await?;
        context.peer.auth_state.set_verified();
        Ok(user)
    }

    /// Checks that the token has `right`. A caller who turns out to lack it is still named in
    /// `user`, for the audit line.
    pub(super) async fn actor(
        &self,
        right: AdminRight,
        token: &Token<'_>,
        partition: &Partition,
        context: &RequestContext,
        user: &mut Option<UserId>,
    ) -> Result<Actor, auth::Error> {
        let caller = self.caller(token, partition, context);
        let result = self.auth.actor(right, caller, user).await;
        if user.is_some() {
            context.peer.auth_state.set_verified();
        }
        result
    }

    fn caller<'a>(
        &self,
        token: &'a Token<'a>,
        partition: &'a Partition,
        context: &'a RequestContext,
    ) -> Caller<'a> {
        Caller {
            token,
            partition,
            correlation_id: context.ids.correlation_header(),
            deadline: self.deadline(context),
        }
    }

    pub(super) fn deadline(&self, context: &RequestContext) -> Instant {
        context.received + self.timeout
    }
}
