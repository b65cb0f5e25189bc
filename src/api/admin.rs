//! What every admin route shares: authorization, queueing and the audit line.

use std::sync::Arc;

use http::{HeaderMap, Method, Request, request::Parts};
use hyper::body::{Body, Incoming};
use tokio_util::sync::CancellationToken;

use super::{
    admin_request::AdminRequest,
    admin_tasks::Queue,
    conditions::Conditions,
    error::ApiError,
    memory,
    paths::{self, ONE_USER_PATH, USER_PATH},
    reply::Reply,
    request::{self, RequestContext},
    routes::{AdminEndpoint, Effect, Endpoint, OTHER_LABEL, ROUTES, Route},
    user_api::UserApi,
};
use crate::{
    auth::{self, Token},
    ops::{AuditGuard, Outcome, RequestIds, stderr},
    record::{BadUserId, MAX_REASON_BYTES, UserId},
};

/// Runs an admin request as a task of its own, so that a write that was sent is finished and
/// audited even if its client disconnects. The audit line is written before the reply is sent.
pub(super) async fn handle(
    api: &Arc<UserApi>,
    route: &'static Route,
    endpoint: &'static AdminEndpoint,
    request: Request<Incoming>,
    context: &RequestContext,
) -> Result<Reply, ApiError> {
    let user = user_in_path(route, request.uri().path());
    let mut audit = start_audit(route.label, user, &context.ids);
    let client_gone = CancellationToken::new();
    let _cancel_on_disconnect = client_gone.clone().drop_guard();
    let (task_api, context) = (api.clone(), context.clone());

    let task = api.admin_tasks.spawn(async move {
        let api = &*task_api;
        let admitted = admit(
            api,
            route,
            endpoint,
            request,
            &context,
            &client_gone,
            &mut audit,
        );
        let admitted = tokio::select! {
            biased;
            admitted = admitted => admitted,
            () = api.admin_tasks.too_many_abandoned(&client_gone) => Err(ApiError::Overloaded),
        };
        let result = match admitted {
            Ok(request) => {
                let handled = (endpoint.handler)(api, request, &mut audit);
                let handled = context.peer.client.run(handled).await;
                handled.unwrap_or_else(|error| Err(error.into()))
            }
            Err(error) => Err(error),
        };
        audit.finish(match &result {
            Ok(reply) => (reply.status(), Outcome::Ok),
            Err(error) => error.status_and_outcome(),
        });
        result
    });
    task.await
        .ok()
        .flatten()
        .unwrap_or(Err(ApiError::Overloaded))
}

/// Audits a request that was refused before it reached a route, if it was meant for an admin route.
pub(super) fn audit_unrouted(method: &Method, path: &str, error: &ApiError, ids: &RequestIds) {
    let (pattern, user) = match ROUTES.iter().find(|route| paths::matches(route.path, path)) {
        Some(route) if matches!(route.endpoint, Endpoint::Admin(_)) => {
            (route.path, user_in_path(route, path))
        }
        None if paths::may_normalise_to(path, USER_PATH) => (ONE_USER_PATH, Ok(None)),
        _ => return,
    };
    let route = ROUTES
        .iter()
        .find(|route| route.path == pattern && route.method == method);
    let action = route.map_or(OTHER_LABEL, |route| route.label);
    start_audit(action, user, ids).finish(error.status_and_outcome());
}

fn start_audit(
    action: &'static str,
    user: Result<Option<UserId>, BadUserId>,
    ids: &RequestIds,
) -> AuditGuard {
    let mut audit = AuditGuard::new(action, ids.clone());
    audit.details.user = user.ok().flatten();
    audit
}

fn user_in_path(route: &Route, path: &str) -> Result<Option<UserId>, BadUserId> {
    paths::parameter(route.path, path, "{user_id}")
        .map(|id| UserId::new(&id.map_err(|_| BadUserId::NotUtf8)?))
        .transpose()
}

/// Checks the partition, the caller and the path, and waits in the route's queue.
async fn admit(
    api: &UserApi,
    route: &Route,
    endpoint: &AdminEndpoint,
    request: Request<Incoming>,
    context: &RequestContext,
    client_gone: &CancellationToken,
    audit: &mut AuditGuard,
) -> Result<AdminRequest, ApiError> {
    let (head, body) = request.into_parts();
    let partition = request::single_partition(&head.headers)?;
    audit.partition = Some(partition.clone());
    let token = Token::from_headers(&head.headers).map_err(auth::Error::from)?;
    let caller = api
        .actor(
            endpoint.right,
            &token,
            &partition,
            context,
            &mut audit.actor,
        )
        .await?;
    audit.reason = change_reason(&head.headers)?;

    // Only an authorized caller is told what is wrong with the user id.
    let user = user_in_path(route, head.uri.path())?;
    if let Some(user) = &user
        && matches!(endpoint.effect, Effect::WriteOne | Effect::SetOverride)
    {
        user.check_writable()?;
    }
    let deadline = api.deadline(context);
    let bytes = estimate_memory(api, endpoint, &head, &body);
    let permit = api
        .admin_tasks
        .enqueue(endpoint.queue, bytes, deadline)
        .await?;
    if stderr::is_stalled() {
        return Err(ApiError::AuditStalled);
    }
    audit.is_admitted = true;

    Ok(AdminRequest {
        is_dry_run: check_options(api, endpoint, &head)?,
        user,
        caller,
        head,
        body: Some(body),
        max_body_bytes: endpoint.max_body_bytes,
        partition,
        ids: context.ids.clone(),
        deadline,
        client: context.peer.client.clone(),
        client_gone: client_gone.clone(),
        permit,
    })
}

fn change_reason(headers: &HeaderMap) -> Result<Option<String>, ApiError> {
    let Some(value) = headers.get("x-change-reason").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    match str::from_utf8(value.as_bytes()) {
        Ok(reason) if reason.len() <= MAX_REASON_BYTES => Ok(Some(reason.into())),
        _ => Err(ApiError::BadReason),
    }
}

/// A body of unknown length counts as the largest that the route accepts.
fn estimate_memory(api: &UserApi, endpoint: &AdminEndpoint, head: &Parts, body: &Incoming) -> u32 {
    let declared = body.size_hint().exact().unwrap_or(u64::MAX);
    let body_bytes = declared.min(endpoint.max_body_bytes as u64) as usize;
    let reads_record = matches!(endpoint.queue, Queue::OneUser)
        && (matches!(head.method, Method::GET | Method::PATCH)
            || matches!(
                endpoint.effect,
                Effect::SetOverride | Effect::RemoveOverride
            )
            || api.audited.is_on()
            || Conditions::are_in(&head.headers));
    memory::estimate(body_bytes, reads_record)
}

/// Refuses a dry run or a condition that the route cannot honour, because ignoring it would make a
/// change that the caller did not want. Returns whether the request is a dry run.
fn check_options(api: &UserApi, endpoint: &AdminEndpoint, head: &Parts) -> Result<bool, ApiError> {
    let changes_one = matches!(endpoint.effect, Effect::WriteOne | Effect::DeleteOne);
    let has_conditions = Conditions::are_in(&head.headers);
    if (changes_one || endpoint.effect == Effect::RemoveOverride) && is_dry_run(head)? {
        return Err(ApiError::BadDryRun);
    }
    let can_be_mirrored = endpoint.works_while_mirroring && !(changes_one && has_conditions);
    if api.mirror.is_some() && !can_be_mirrored {
        return Err(ApiError::NotWhileMirroring);
    }
    match endpoint.effect {
        Effect::Read | Effect::WriteOne | Effect::DeleteOne => Ok(false),
        _ if has_conditions => Err(ApiError::UnsupportedCondition),
        _ => is_dry_run(head),
    }
}

/// A misspelling such as `dryRun` is refused, because its sender expects nothing to be written.
fn is_dry_run(head: &Parts) -> Result<bool, ApiError> {
    let query = head.uri.query().unwrap_or_default();
    let mut is_dry_run = false;
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        match (&*name, &*value.to_ascii_lowercase()) {
            ("dry_run", "true" | "1" | "") => is_dry_run = true,
            ("dry_run", "false" | "0") => {}
            _ if name.to_ascii_lowercase().starts_with("dry") => return Err(ApiError::BadDryRun),
            _ => {}
        }
    }
    Ok(is_dry_run)
}
