//! Matches request paths against routes, and detects irregular spellings of the sidecar's paths.
//!
//! The Policy Service has user routes of its own, on a different store. A path such as
//! `/api/policy/v1/%75ser/a` must not be proxied, because it could be normalised into one of them.

use std::{borrow::Cow, str::Utf8Error};

pub const USER_PATH: &str = "/api/policy/v1/user";
pub const ONE_USER_PATH: &str = "/api/policy/v1/user/{user_id}";
pub const OVERRIDES_PATH: &str = "/api/policy/v1/user/{user_id}/overrides";
pub const ONE_OVERRIDE_PATH: &str = "/api/policy/v1/user/{user_id}/overrides/{name}";
pub const USERS_PATH: &str = "/api/policy/v1/users";
pub const ALL_OVERRIDES_PATH: &str = "/api/policy/v1/users/overrides";
pub const SCHEMA_PATH: &str = "/api/policy/v1/users/schema";
pub const TRANSLATE_PATH: &str = "/api/policy/v1/translate";

/// A path with more layers of percent-encoding than this is assumed to hide one of ours.
const MAX_DECODINGS: usize = 8;

/// Whether `path` has the pattern's exact spelling, with any non-empty segment for a `{parameter}`.
pub fn matches(pattern: &str, path: &str) -> bool {
    if !pattern.contains('{') {
        return pattern == path;
    }
    let mut segments = path.split('/');
    let all_match = pattern.split('/').all(|expected| match segments.next() {
        Some(segment) if expected.starts_with('{') => !segment.is_empty(),
        segment => segment == Some(expected),
    });
    all_match && segments.next().is_none()
}

/// Returns the percent-decoded segment of `path` that stands where the pattern has `name`.
pub fn parameter<'a>(
    pattern: &str,
    path: &'a str,
    name: &str,
) -> Option<Result<Cow<'a, str>, Utf8Error>> {
    let position = pattern.split('/').position(|segment| segment == name)?;
    let segment = path.split('/').nth(position)?;
    Some(percent_encoding::percent_decode_str(segment).decode_utf8())
}

/// Whether some server could read `path` as `prefix` or as a path under it. Servers differ in how
/// often they decode a path and in how they normalise it, so this allows for any combination.
pub fn may_normalise_to(path: &str, prefix: &str) -> bool {
    let mut path = Cow::Borrowed(path.as_bytes());
    for _ in 0..MAX_DECODINGS {
        if may_start_with(&path, prefix) {
            return true;
        }
        match percent_encoding::percent_decode(&path).into() {
            Cow::Owned(decoded) => path = Cow::Owned(decoded),
            Cow::Borrowed(_) => return false,
        }
    }
    true
}

fn may_start_with(path: &[u8], prefix: &str) -> bool {
    let segments = || {
        path.split(|byte| matches!(byte, b'/' | b'\\'))
            .map(trim_segment)
            .filter(|name| !matches!(*name, b"" | b"."))
    };
    // What `..` or `;` removes depends on the order of decoding, so any segment may disappear.
    let may_lose_segments = path.contains(&b';') || segments().any(|name| name == b"..");
    let mut rest = segments();
    prefix.split('/').skip(1).all(|expected| {
        let is_expected = |name: &[u8]| name.eq_ignore_ascii_case(expected.as_bytes());
        if may_lose_segments {
            rest.any(is_expected)
        } else {
            rest.next().is_some_and(is_expected)
        }
    })
}

/// Removes what some servers cut off a segment: parameters, a decoded query, a NUL and spaces.
fn trim_segment(segment: &[u8]) -> &[u8] {
    let mut pieces = segment.split(|byte| matches!(byte, b';' | b'?' | b'#' | 0));
    pieces.next().unwrap_or_default().trim_ascii()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_route(path: &str) -> bool {
        [USER_PATH, ONE_USER_PATH, USERS_PATH]
            .iter()
            .any(|pattern| matches(pattern, path))
    }

    #[test]
    fn a_parameter_is_one_segment_and_is_decoded() {
        let path = "/api/policy/v1/user/a%2Fb";
        assert!(matches(ONE_USER_PATH, path));
        assert_eq!(
            parameter(ONE_USER_PATH, path, "{user_id}"),
            Some(Ok("a/b".into()))
        );
        assert_eq!(parameter(USERS_PATH, USERS_PATH, "{user_id}"), None);
        assert!(!matches(ONE_USER_PATH, USER_PATH) && !matches(USER_PATH, path));
    }

    #[test]
    fn irregular_spellings_are_detected_and_match_no_route() {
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
            assert!(
                may_normalise_to(path, USER_PATH) && !is_route(path),
                "{path}"
            );
        }
    }

    #[test]
    fn similar_paths_are_left_to_the_policy_service() {
        for path in [
            "/",
            "/api/policy/v1/users/a",
            "/api/policy/v1/user-guide/a",
            "/api/policy/v1/policies/osdu/partition/user/user.rego",
            "/api/policy/v1/policies/a%2Fb/../100%25",
            "/api/policy/v2/user",
        ] {
            assert!(
                !may_normalise_to(path, USER_PATH) && !is_route(path),
                "{path}"
            );
        }
    }
}
