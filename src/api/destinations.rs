//! Which part of the sidecar takes a request: the user API, Search's narrowing or the proxy.

use std::sync::Arc;

use http::{Method, Request};

use super::{
    action::{Action, NamedUser},
    failure::Failure,
    head,
    paths::{AdminRoute, Route},
    translate::Translator,
    user_api::UserApi,
};
use crate::{mirror::MIRRORED, ops::Operation, proxy::Proxy, record::UserId};

/// `None` is a part that is switched off.
pub struct Destinations {
    pub user_api: Option<Arc<UserApi>>,
    pub translator: Option<Translator>,
    pub proxy: Option<Arc<Proxy>>,
}

pub(super) enum Destination<'a> {
    OwnRecord(&'a UserApi),
    Admin(&'a Arc<UserApi>, Action, NamedUser),
    Translate(&'a Translator),
    Upstream(&'a Proxy),
}

impl Destinations {
    pub(super) fn choose<B>(&self, request: &Request<B>) -> Result<Destination<'_>, Failure> {
        if !head::has_one_host(request) {
            return Err(Failure::NotOneHost);
        }
        let (method, path) = (request.method(), request.uri().path());
        let user_api = || self.user_api.as_ref().ok_or(Failure::UserApiOff);
        let route = match self.translator {
            Some(_) => Route::with_translate(path),
            None => Route::of(path),
        };
        match route {
            Route::OwnRecord => match (user_api()?, method) {
                (api, &Method::GET) => Ok(Destination::OwnRecord(api)),
                _ => Err(Failure::Method("GET")),
            },
            Route::Admin(AdminRoute::RecordOf(_)) if request.headers().contains_key(MIRRORED) => {
                Err(Failure::MirroredBack)
            }
            Route::Admin(route) => {
                let (api, (action, user)) = (user_api()?, admins_call(route, method));
                Ok(Destination::Admin(api, action?, user))
            }
            Route::Disguised => Err(Failure::DisguisedRoute),
            Route::Translate => match (&self.translator, method) {
                (Some(translator), &Method::POST) => Ok(Destination::Translate(translator)),
                _ => Err(Failure::Method("POST")),
            },
            Route::DisguisedTranslate => Err(Failure::DisguisedTranslate),
            Route::Upstream => match &self.proxy {
                Some(proxy) => Ok(Destination::Upstream(proxy)),
                None => Err(Failure::NoUpstream),
            },
        }
    }

    /// What a request that found no destination asked for, if it was meant as an admin's.
    pub(super) fn attempt(
        &self,
        method: &Method,
        path: &str,
    ) -> Option<(Option<Action>, NamedUser)> {
        let (action, user) = match Route::of(path) {
            _ if self.user_api.is_none() => return None,
            Route::Admin(route) => admins_call(route, method),
            Route::Disguised => (on_one_user(method), None),
            _ => return None,
        };
        Some((action.ok(), user))
    }
}

fn admins_call(route: AdminRoute, method: &Method) -> (Result<Action, Failure>, NamedUser) {
    match route {
        AdminRoute::RecordOf(id) => (on_one_user(method), Some(UserId::from_path_segment(id))),
        AdminRoute::AllUsers => (on_all_users(method), None),
    }
}

fn on_one_user(method: &Method) -> Result<Action, Failure> {
    match *method {
        Method::GET => Ok(Action::Read),
        Method::PUT => Ok(Action::Write),
        Method::PATCH => Ok(Action::Patch),
        Method::DELETE => Ok(Action::Delete),
        _ => Err(Failure::Method("GET, PUT, PATCH, DELETE")),
    }
}

fn on_all_users(method: &Method) -> Result<Action, Failure> {
    match *method {
        Method::GET => Ok(Action::List),
        Method::POST => Ok(Action::Batch),
        _ => Err(Failure::Method("GET, POST")),
    }
}

impl Destination<'_> {
    pub fn operation(&self) -> Operation {
        match self {
            Self::OwnRecord(_) => Operation::SelfRead,
            Self::Admin(_, action, _) => action.operation(),
            Self::Translate(_) => Operation::Translate,
            Self::Upstream(_) => Operation::Proxy,
        }
    }

    pub fn reads_the_body(&self) -> bool {
        match self {
            Self::OwnRecord(_) => false,
            Self::Admin(_, action, _) => action.reads_the_body(),
            Self::Translate(_) | Self::Upstream(_) => true,
        }
    }
}
