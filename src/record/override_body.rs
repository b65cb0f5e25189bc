//! Parses the request that sets an override.

use std::time::SystemTime;

use serde_json::value::RawValue;

use super::{
    expiry::Ttl, json, key::UserId, overrides::Override, problem::Problem, rules::Rules,
    timestamp::Timestamp,
};

const MAX_NAME_BYTES: usize = 64;
/// A reason goes into the audit line, which must stay short enough not to be split.
pub const MAX_REASON_BYTES: usize = 500;
const SHAPE: &str =
    r#"{"user_detail": {…}}, and optionally starts_at, expires_at or ttl, and reason"#;

#[derive(Debug, thiserror::Error)]
#[error(
    "an override's name is 1 to {MAX_NAME_BYTES} of a-z, 0-9, '.', '_' and '-', and not only dots"
)]
pub struct BadOverrideName;

impl Override {
    /// A name such as `..` is refused, because clients and gateways remove it from a path.
    pub fn check_name(name: &str) -> Result<(), BadOverrideName> {
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'_' | b'-');
        let is_valid = name.len() <= MAX_NAME_BYTES
            && name.bytes().all(is_allowed)
            && name.bytes().any(|byte| byte != b'.');
        is_valid.then_some(()).ok_or(BadOverrideName)
    }

    pub fn parse(name: &str, body: &str, set_by: &UserId, rules: &Rules) -> Result<Self, Problem> {
        let (mut detail, mut starts_at, mut expires_at) = (None, None, None);
        let (mut ttl, mut reason) = (None, None);
        for member in json::body(body, SHAPE)? {
            let value = member.value;
            let parsed = match &*member.name {
                "user_detail" => rules.validate_override(value).map(|it| detail = Some(it)),
                "starts_at" => Timestamp::from_json(value).map(|it| starts_at = it),
                "expires_at" => Timestamp::from_json(value).map(|it| expires_at = it),
                "ttl" => Ttl::from_json(value).map(|it| ttl = it),
                "reason" => parse_reason(value).map(|it| reason = it),
                _ => Err(Problem::new(
                    "extra_forbidden",
                    format_args!("expected {SHAPE}"),
                )),
            };
            parsed.map_err(|problem| problem.within(&*member.name))?;
        }
        let detail = detail.ok_or_else(|| Problem::missing("user_detail"))?;
        let now = SystemTime::now();
        Ok(Self {
            name: name.into(),
            user_detail: json::parse::<&RawValue>(detail.as_json())?.to_owned(),
            starts_at,
            expires_at: end(starts_at, expires_at, ttl, now)?,
            reason,
            set_by: set_by.as_str().into(),
            set_at: Timestamp::from(now),
        })
    }
}

/// A `ttl` counts from the start.
fn end(
    starts_at: Option<Timestamp>,
    expires_at: Option<Timestamp>,
    ttl: Option<Ttl>,
    now: SystemTime,
) -> Result<Option<Timestamp>, Problem> {
    let start = starts_at.map_or(now, Timestamp::time);
    let (end, field) = match (expires_at, ttl) {
        (None, None) => return Ok(None),
        (Some(end), None) => (end, "expires_at"),
        (None, Some(ttl)) => (Timestamp::from(start + ttl.duration()), "ttl"),
        (Some(_), Some(_)) => {
            return Err(
                Problem::new("value_error", "give expires_at or ttl, not both").within("ttl"),
            );
        }
    };
    let msg = match end.time() {
        end if end <= start => "the override must end after it starts",
        end if end <= now => "the override would already have ended; to end one now, remove it",
        _ => return Ok(Some(end)),
    };
    Err(Problem::new("datetime_future", msg).within(field))
}

fn parse_reason(value: &RawValue) -> Result<Option<String>, Problem> {
    match serde_json::from_str::<Option<String>>(value.get()) {
        Ok(reason)
            if reason
                .as_ref()
                .is_none_or(|it| it.len() <= MAX_REASON_BYTES) =>
        {
            Ok(reason)
        }
        _ => {
            let msg = format_args!("expected a string of at most {MAX_REASON_BYTES} bytes");
            Err(Problem::new("string_type", msg))
        }
    }
}
