//! The route table. A new route needs a row here, a handler, and an entry in `openapi.json`.

use futures_util::future::BoxFuture;
use http::Method;

use super::{
    admin_request::AdminRequest,
    admin_tasks::Queue,
    error::ApiError,
    paths::{
        ALL_OVERRIDES_PATH, ONE_OVERRIDE_PATH, ONE_USER_PATH, OVERRIDES_PATH, SCHEMA_PATH,
        TRANSLATE_PATH, USER_PATH, USERS_PATH,
    },
    reply::Reply,
    user_api::UserApi,
};
use crate::{
    auth::AdminRight,
    ops::AuditGuard,
    record::{MAX_BATCH_BYTES, MAX_BODY_BYTES, MAX_OVERRIDES_BYTES},
};

pub(super) struct Route {
    pub method: Method,
    /// A segment in braces, such as `{user_id}`, matches any one segment. Gateways send the
    /// sidecar only the paths under `/user` and `/users`.
    pub path: &'static str,
    /// The `route` label in metrics and logs, and the `action` in audit lines. The alerts count a
    /// route as a write unless its label ends in `read` or `list`.
    pub label: &'static str,
    pub endpoint: Endpoint,
}

pub(super) enum Endpoint {
    /// OPA calls this on every decision, so it is neither audited nor queued.
    SelfRead,
    /// This is served only when `SIDECAR_SEARCH_RULE` is set. Otherwise it is proxied.
    Translate,
    Admin(AdminEndpoint),
}

/// An audited route.
pub(super) struct AdminEndpoint {
    pub right: AdminRight,
    pub effect: Effect,
    /// Zero means that the handler does not read the body.
    pub max_body_bytes: usize,
    pub queue: Queue,
    /// A change that cannot be sent to the Policy Service too must be refused while writes are
    /// mirrored, or the two stores would differ. With `true`, the handler must do the mirroring.
    pub works_while_mirroring: bool,
    pub handler: AdminHandler,
}

type AdminHandler = for<'a> fn(
    &'a UserApi,
    AdminRequest,
    &'a mut AuditGuard,
) -> BoxFuture<'a, Result<Reply, ApiError>>;

/// What a route does to the store. This decides which conditions (`If-Match`, `If-None-Match`) and
/// dry runs are refused before the handler runs. The handler must obey the rest.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effect {
    /// Conditions and dry runs are ignored.
    Read,
    /// It changes one user's data. A dry run is refused, and so is a user id with invisible padding.
    /// Conditions are refused while writes are mirrored.
    WriteOne,
    /// This is like `WriteOne`, but it only removes data, so any user id is accepted.
    DeleteOne,
    /// It changes several users' data. Conditions are refused.
    ChangeMany,
    /// Conditions are refused, and so is a user id with invisible padding.
    SetOverride,
    /// Conditions and a dry run are refused.
    RemoveOverride,
}

/// A 405 lists a path's methods in the order of its rows.
pub(super) static ROUTES: &[Route] = &[
    Route {
        method: Method::GET,
        path: USER_PATH,
        label: "self_read",
        endpoint: Endpoint::SelfRead,
    },
    Route {
        method: Method::POST,
        path: TRANSLATE_PATH,
        label: "translate",
        endpoint: Endpoint::Translate,
    },
    Route {
        method: Method::GET,
        path: ONE_USER_PATH,
        label: "admin_read",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::ReadOne,
            effect: Effect::Read,
            max_body_bytes: 0,
            queue: Queue::OneUser,
            works_while_mirroring: true,
            handler: |api, request, _| Box::pin(api.get(request)),
        }),
    },
    Route {
        method: Method::PUT,
        path: ONE_USER_PATH,
        label: "write",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::Write,
            effect: Effect::WriteOne,
            max_body_bytes: MAX_BODY_BYTES,
            queue: Queue::OneUser,
            works_while_mirroring: true,
            handler: |api, request, audit| Box::pin(api.put(request, audit)),
        }),
    },
    Route {
        method: Method::PATCH,
        path: ONE_USER_PATH,
        label: "patch",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::Write,
            effect: Effect::WriteOne,
            max_body_bytes: MAX_BODY_BYTES,
            queue: Queue::OneUser,
            works_while_mirroring: false,
            handler: |api, request, audit| Box::pin(api.patch(request, audit)),
        }),
    },
    Route {
        method: Method::DELETE,
        path: ONE_USER_PATH,
        label: "delete",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::Write,
            effect: Effect::DeleteOne,
            max_body_bytes: 0,
            queue: Queue::OneUser,
            works_while_mirroring: true,
            handler: |api, request, audit| Box::pin(api.delete(request, audit)),
        }),
    },
    Route {
        method: Method::GET,
        path: USERS_PATH,
        label: "list",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::List,
            effect: Effect::Read,
            max_body_bytes: 0,
            queue: Queue::Lists,
            works_while_mirroring: true,
            handler: |api, request, audit| Box::pin(api.list(request, audit)),
        }),
    },
    Route {
        method: Method::POST,
        path: USERS_PATH,
        label: "batch",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::Write,
            effect: Effect::ChangeMany,
            max_body_bytes: MAX_BATCH_BYTES,
            queue: Queue::Batches,
            works_while_mirroring: false,
            handler: |api, request, audit| Box::pin(api.batch(request, audit)),
        }),
    },
    Route {
        method: Method::GET,
        path: OVERRIDES_PATH,
        label: "override_read",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::ReadOne,
            effect: Effect::Read,
            max_body_bytes: 0,
            queue: Queue::OneUser,
            works_while_mirroring: true,
            handler: |api, request, _| Box::pin(api.get_overrides(request)),
        }),
    },
    Route {
        method: Method::PUT,
        path: ONE_OVERRIDE_PATH,
        label: "override_write",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::Override,
            effect: Effect::SetOverride,
            max_body_bytes: MAX_OVERRIDES_BYTES,
            queue: Queue::OneUser,
            works_while_mirroring: false,
            handler: |api, request, audit| Box::pin(api.set_override(request, audit)),
        }),
    },
    Route {
        method: Method::DELETE,
        path: ONE_OVERRIDE_PATH,
        label: "override_delete",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::Override,
            effect: Effect::RemoveOverride,
            max_body_bytes: 0,
            queue: Queue::OneUser,
            works_while_mirroring: false,
            handler: |api, request, audit| Box::pin(api.remove_override(request, audit)),
        }),
    },
    Route {
        method: Method::GET,
        path: ALL_OVERRIDES_PATH,
        label: "override_list",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::List,
            effect: Effect::Read,
            max_body_bytes: 0,
            queue: Queue::Lists,
            works_while_mirroring: true,
            handler: |api, request, audit| Box::pin(api.list_overrides(request, audit)),
        }),
    },
    Route {
        method: Method::GET,
        path: SCHEMA_PATH,
        label: "schema_read",
        endpoint: Endpoint::Admin(AdminEndpoint {
            right: AdminRight::ReadOne,
            effect: Effect::Read,
            max_body_bytes: 0,
            queue: Queue::OneUser,
            works_while_mirroring: true,
            handler: |api, _, _| Box::pin(async { api.schema() }),
        }),
    },
];

/// The label of a request that is forwarded to the Policy Service.
pub(super) const PROXY_LABEL: &str = "proxy";
/// The label of a request that is refused before it reaches a route.
pub(super) const OTHER_LABEL: &str = "other";

impl Route {
    pub fn reads_body(&self) -> bool {
        match &self.endpoint {
            Endpoint::SelfRead => false,
            Endpoint::Translate => true,
            Endpoint::Admin(endpoint) => endpoint.max_body_bytes > 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    /// The integration tests find the routes that they check through the OpenAPI document.
    #[test]
    fn the_table_and_the_openapi_document_have_the_same_routes() {
        let document: Value = serde_json::from_str(crate::api::OPENAPI).unwrap();
        let mut documented = BTreeSet::new();
        for (path, item) in document["paths"].as_object().unwrap() {
            let methods = item
                .as_object()
                .unwrap()
                .keys()
                .filter(|key| *key != "parameters");
            documented.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        let served = ROUTES
            .iter()
            .map(|route| format!("{} {}", route.method, route.path));
        assert_eq!(served.collect::<BTreeSet<_>>(), documented);
    }
}
