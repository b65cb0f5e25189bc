//! Decides whose a path is: ours, upstream's, or one of ours in disguise.

use std::borrow::Cow;

pub const USER_PATH: &str = "/api/policy/v1/user";
const USERS_PATH: &str = "/api/policy/v1/users";
const TRANSLATE_PATH: &str = "/api/policy/v1/translate";

/// More layers of percent-coding than this are taken for a disguise.
const MAX_DECODINGS: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Route<'a> {
    OwnRecord,
    Admin(AdminRoute<'a>),
    /// Upstream, or a hop on the way, might take it for a user route and write to a second store.
    Disguised,
    Translate,
    /// Upstream might take it for `/translate`, and its answer would not be narrowed.
    DisguisedTranslate,
    Upstream,
}

#[derive(Debug, PartialEq, Eq)]
pub enum AdminRoute<'a> {
    /// Holds the user id's segment, still percent-coded.
    RecordOf(&'a str),
    AllUsers,
}

impl<'a> Route<'a> {
    pub fn of(path: &'a str) -> Self {
        let below_user = path
            .strip_prefix(USER_PATH)
            .and_then(|it| it.strip_prefix('/'));
        match (path, below_user) {
            (USER_PATH, _) => Self::OwnRecord,
            (USERS_PATH, _) => Self::Admin(AdminRoute::AllUsers),
            (_, Some(id)) if !id.is_empty() && !id.contains('/') => {
                Self::Admin(AdminRoute::RecordOf(id))
            }
            _ if may_become(path, USER_PATH) => Self::Disguised,
            _ => Self::Upstream,
        }
    }

    /// For a sidecar that narrows Search's queries.
    pub fn with_translate(path: &'a str) -> Self {
        match Self::of(path) {
            Self::Upstream if path == TRANSLATE_PATH => Self::Translate,
            Self::Upstream if may_become(path, TRANSLATE_PATH) => Self::DisguisedTranslate,
            route => route,
        }
    }
}

/// Servers differ in how often they decode and in how they normalise, so this allows for any mix.
fn may_become(path: &str, ours: &str) -> bool {
    let mut path = Cow::Borrowed(path.as_bytes());
    for _ in 0..MAX_DECODINGS {
        if spells(&path, ours) {
            return true;
        }
        match percent_encoding::percent_decode(&path).into() {
            Cow::Owned(decoded) => path = Cow::Owned(decoded),
            Cow::Borrowed(_) => return false,
        }
    }
    true
}

/// Whether it is `ours`, or under it.
fn spells(path: &[u8], ours: &str) -> bool {
    let segments = || {
        let all = path.split(|byte| matches!(byte, b'/' | b'\\')).map(name_of);
        all.filter(|name| !matches!(*name, b"" | b"."))
    };
    let is = |name: &[u8], wanted: &str| name.eq_ignore_ascii_case(wanted.as_bytes());
    // What `..` or a parameter removes depends on who decoded what first, so any segment may go.
    let may_shrink = path.contains(&b';') || segments().any(|name| name == b"..");
    let mut rest = segments();
    ours.split('/').skip(1).all(|wanted| match may_shrink {
        true => rest.any(|name| is(name, wanted)),
        false => rest.next().is_some_and(|name| is(name, wanted)),
    })
}

/// A segment without what some servers cut off it: parameters, a decoded query, a NUL, spaces.
fn name_of(segment: &[u8]) -> &[u8] {
    let mut pieces = segment.split(|byte| matches!(byte, b';' | b'?' | b'#' | 0));
    pieces.next().unwrap_or_default().trim_ascii()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_spelling_is_ours() {
        assert_eq!(Route::of("/api/policy/v1/user"), Route::OwnRecord);
        assert_eq!(
            Route::of("/api/policy/v1/users"),
            Route::Admin(AdminRoute::AllUsers)
        );
        assert_eq!(
            Route::of("/api/policy/v1/user/a%2Fb"),
            Route::Admin(AdminRoute::RecordOf("a%2Fb"))
        );
    }

    #[test]
    fn other_spellings_are_disguises() {
        for path in [
            "/api/policy/v1/user/",
            "/api/policy/v1/user/a/b",
            "/api/policy/v1/user/a/",
            "//api/policy/v1/user",
            "/api/policy/v1/./user/a",
            "/api/policy/v1/policies/../user/a",
            "/api/policy/v1/x%2Fy/../user/a",
            "/api/policy/v1/x/..;/user/a",
            "/api/policy/v1/%75ser/a",
            "/api/policy/v1/%2575ser/a",
            "/api/policy/v1/user%2Fa",
            "/api/policy/v1/user%0A",
            "/api/policy/v1/user;x=1/a",
            "/api;a%2Fb/policy/v1/%75ser",
            "/API/Policy/v1/USER",
            "/api\\policy\\v1\\user",
        ] {
            assert_eq!(Route::of(path), Route::Disguised, "{path}");
        }
    }

    #[test]
    fn neighbours_belong_to_upstream() {
        for path in [
            "/",
            "/api/policy/v1/users/a",
            "/api/policy/v1/user-guide/a",
            "/api/policy/v1/policies/osdu/partition/user/user.rego",
            "/api/policy/v1/policies/a%2Fb/../100%25",
            "/api/policy/v2/user",
        ] {
            assert_eq!(Route::of(path), Route::Upstream, "{path}");
        }
    }
}
