//! Parses the bodies of PUT and PATCH, which both have `user_detail` and an optional expiry.

use std::collections::HashMap;

use serde_json::value::RawValue;

use super::{
    attributes::Attributes,
    expiry::{Expiry, Ttl},
    json::{self, JsonMember},
    problem::Problem,
    rules::Rules,
    time_limit::is_time_limit,
};

const SHAPE: &str = r#"{"user_detail": {…}}"#;

/// The validated body of a PUT, which replaces a whole record.
#[derive(Debug)]
pub struct Update {
    pub attributes: Attributes,
    pub expiry: Option<Expiry>,
}

impl Update {
    pub fn parse(body: &str, rules: &Rules) -> Result<Self, Problem> {
        let (detail, expiry) = detail_and_future_expiry(body)?;
        Self::new(detail, expiry, rules)
    }

    pub(super) fn new(
        detail: &RawValue,
        expiry: Option<Expiry>,
        rules: &Rules,
    ) -> Result<Self, Problem> {
        let attributes = rules
            .validate(detail)
            .map_err(|it| it.within("user_detail"))?;
        Ok(Self { attributes, expiry })
    }
}

/// Extracts `user_detail`, which is not validated yet, and `expires_at` or else `ttl`.
pub(super) fn detail_and_expiry<'a>(
    members: &[JsonMember<'a>],
) -> Result<(&'a RawValue, Option<Expiry>), Problem> {
    let (mut detail, mut ttl, mut expires_at) = (None, None, None);
    for member in members {
        let within = |problem: Problem| problem.within(&*member.name);
        if member.is_named("user_detail")? {
            detail = Some(member.value);
        } else if member.is_named("ttl")? {
            ttl = Ttl::from_json(member.value).map_err(within)?;
        } else if member.is_named("expires_at")? {
            expires_at = Expiry::from_json(member.value).map_err(within)?;
        } else if is_time_limit(&member.name, member.value.get()) {
            let msg = "this key would have no effect: a record applies as soon as it is written, until its ttl or expires_at";
            return Err(within(Problem::new("extra_forbidden", msg)));
        } else {
            // Other fields are ignored, but must meet the same limits, such as on nesting.
            member.write(1, &mut String::new())?;
        }
    }
    let detail = detail.ok_or_else(|| Problem::missing("user_detail"))?;
    Ok((detail, expires_at.or(ttl.map(Expiry::After))))
}

/// A batch skips an entry that has expired, so that an old backup can be restored. A single write
/// refuses it instead.
fn detail_and_future_expiry(body: &str) -> Result<(&RawValue, Option<Expiry>), Problem> {
    let mut members = json::body(body, SHAPE)?;
    // An admin's GET adds these two, and its reply can be sent back.
    if members.iter().any(|member| member.name == "overrides") {
        members.retain(|member| !matches!(&*member.name, "overrides" | "effective"));
    }
    let (detail, expiry) = detail_and_expiry(&members)?;
    check_future(expiry)?;
    Ok((detail, expiry))
}

pub(super) fn check_future(expiry: Option<Expiry>) -> Result<(), Problem> {
    if expiry.is_some_and(|expiry| expiry.remaining().is_zero()) {
        let msg = "this time has passed; to end a record now, delete it";
        return Err(Problem::new("datetime_future", msg).within("expires_at"));
    }
    Ok(())
}

/// The body of a PATCH: a JSON merge patch, as in RFC 7396.
pub struct Patch {
    detail: Box<RawValue>,
    /// The names of the attributes that the patch sets or removes.
    pub names: Vec<String>,
    pub expiry: Option<Expiry>,
}

impl Patch {
    pub fn parse(body: &str) -> Result<Self, Problem> {
        let (detail, expiry) = detail_and_future_expiry(body)?;
        Self::new(detail, expiry)
    }

    pub(super) fn new(detail: &RawValue, expiry: Option<Expiry>) -> Result<Self, Problem> {
        let checked = |member: JsonMember| {
            // Removing a misspelt `countryCode` leaves nothing in the result for `apply` to refuse.
            member.is_named("country_code")?;
            // This checks the nesting limit, which also bounds the recursion of `merge`.
            member.write(2, &mut String::new())?;
            Ok(member.name.into_owned())
        };
        let names = json::members(detail).and_then(|it| it.into_iter().map(checked).collect());
        Ok(Self {
            names: names.map_err(|problem| problem.within("user_detail"))?,
            detail: detail.to_owned(),
            expiry,
        })
    }

    /// Merges the patch into `old`, and validates the result like the body of a PUT.
    pub fn apply(&self, old: &Attributes, rules: &Rules) -> Result<Attributes, Problem> {
        let mut merged = String::new();
        merge(Some(json::parse(old.as_json())?), &self.detail, &mut merged)
            .map_err(|problem| problem.within("user_detail"))?;
        Ok(Update::new(json::parse(&merged)?, None, rules)?.attributes)
    }
}

/// Appends the patched `target` to `out`. It works on text, so that numbers keep every digit.
fn merge(target: Option<&RawValue>, patch: &RawValue, out: &mut String) -> Result<(), Problem> {
    let is_object = |value: &&RawValue| value.get().starts_with('{');
    if !is_object(&patch) {
        out.push_str(patch.get());
        return Ok(());
    }
    let old = target.filter(is_object).map(json::members).transpose()?;
    let old = old.unwrap_or_default();
    let changes = json::members(patch)?;
    let mut unapplied: HashMap<_, _> = changes.iter().map(|it| (&it.name, it.value)).collect();
    let existing = old.iter().map(|member| (member, Some(member.value)));
    out.push('{');
    for (member, old) in existing.chain(changes.iter().map(|member| (member, None))) {
        match (old, unapplied.remove(&member.name)) {
            // This change was already applied to an existing member.
            (None, None) => {}
            (_, Some(change)) if change.get() == "null" => {}
            (Some(old), None) => {
                json::push_comma(out);
                member.write_name(out);
                out.push_str(old.get());
            }
            (old, Some(change)) => {
                json::push_comma(out);
                member.write_name(out);
                merge(old, change, out).map_err(|problem| problem.within(&*member.name))?;
            }
        }
    }
    out.push('}');
    Ok(())
}
