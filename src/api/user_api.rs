//! The state that one listener's user routes share, and the self-read: a user's own record.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::HeaderMap;

use super::{
    admin_tasks::AdminTasks,
    error::ApiError,
    reply::{self, Reply},
    request::{self, RequestContext},
};
use crate::{
    auth::{self, Auth, Caller, Token},
    config,
    mirror::Mirror,
    record::{KeyPrefix, Partition, Rules, Ttl, UserId},
    store::Records,
    timeouts,
};

/// What a caller needs in the request's partition.
#[derive(Clone, Copy)]
pub(super) enum Right {
    /// The right to read one's own record. It takes a valid token, and a reader or admin group if
    /// `SIDECAR_READER_GROUPS` is set.
    ReadOwn,
    /// The right to read and change every record. It takes one of `SIDECAR_ADMIN_GROUPS`.
    Admin,
}

pub struct UserApi {
    auth: Auth,
    pub(super) records: Arc<Records>,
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
            records,
            mirror,
            prefix: config.store.prefix.clone(),
            default_ttl: config.default_ttl,
            rules: config.rules.clone().into(),
            timeout: timeouts::request(timeout),
            admin_tasks: AdminTasks::new(),
        }
    }

    /// Returns the record of the user whose token this is. OPA calls this on every decision.
    pub(super) async fn read_own(
        &self,
        right: Right,
        headers: &HeaderMap,
        context: &RequestContext,
    ) -> Result<Reply, ApiError> {
        let partition = request::single_partition(headers)?;
        let token = Token::from_headers(headers).map_err(auth::Error::from)?;
        let mut user = None;
        self.authorize(right, &token, &partition, context, &mut user)
            .await?;
        let key = self
            .prefix
            .key(&partition, &user.ok_or(auth::Error::NoMemberEmail)?);
        let (record, now) = self.records.get(&key, self.deadline(context)).await?;
        Ok(reply::record(&record.ok_or(ApiError::NoRecord)?, now))
    }

    /// Checks that the token has `right`, and puts the caller's id in `user`. A caller who turns out
    /// not to be an admin is named there too, for the audit line.
    pub(super) async fn authorize(
        &self,
        right: Right,
        token: &Token<'_>,
        partition: &Partition,
        context: &RequestContext,
        user: &mut Option<UserId>,
    ) -> Result<(), auth::Error> {
        let caller = Caller {
            token,
            partition,
            correlation_id: context.ids.correlation_header(),
            deadline: self.deadline(context),
        };
        let result = match right {
            Right::ReadOwn => self.auth.reader(caller).await.map(|id| *user = Some(id)),
            Right::Admin => self.auth.admin(caller, user).await,
        };
        if user.is_some() {
            context.peer.auth_state.set_verified();
        }
        result
    }

    pub(super) fn deadline(&self, context: &RequestContext) -> Instant {
        context.received + self.timeout
    }
}
